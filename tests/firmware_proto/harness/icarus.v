// The Verilog core between a host's UART and a chain of 74HC595s, seen only at its pins.
// targets.py describes what this reads and prints.
module harness;
    parameter ROWS = 16, COLUMNS = 16, BITS = 1, ACTIVE_LOW = 0, SLOTS = 2, SERIAL_NUMBER = 1;
    parameter BURSTS = 1, MIN_SLOT_US = 20, CLOCK_HZ = 1000000, BAUD = 125000;
    parameter HOST_SPEED_PERCENT = 100;

    localparam CHAIN_BITS = 8 * ((ROWS * COLUMNS * BITS + 7) / 8);
    localparam CLOCKS_PER_BIT = (CLOCK_HZ + BAUD / 2) / BAUD;
    localparam PERIOD = 100, BIT_TIME = PERIOD * CLOCKS_PER_BIT * 100 / HOST_SPEED_PERCENT;
    localparam QUIET_TIME = PERIOD * (CHAIN_BITS / 2 + 200) + 12 * BIT_TIME;
    localparam STDIN = 32'h8000_0000, RUN = 'h100, RESET = 'h101, WAIT_MS = 'h10000;

    reg clock = 0, reset_n = 1, to_board = 1, powered_up = 0;
    wire from_board, data, shift_clock, latch, enable_n;
    always #(PERIOD / 2) clock = !clock;

    irs_board
`ifndef NETLIST
    #(
        .ROWS(ROWS), .COLUMNS(COLUMNS), .BITS(BITS), .SLOTS(SLOTS), .SERIAL_NUMBER(SERIAL_NUMBER),
        .ACTIVE_LOW(ACTIVE_LOW), .CLOCK_HZ(CLOCK_HZ), .BAUD(BAUD), .BURSTS(BURSTS), .MIN_SLOT_US(MIN_SLOT_US)
    )
`endif
    board (
        .clock(clock), .reset_n(reset_n), .uart_rx(to_board), .uart_tx(from_board),
        .chain_data(data), .chain_clock(shift_clock), .chain_latch(latch), .chain_enable_n(enable_n)
    );

    // The top bit is the first register's QA, next to the data pin.
    reg [CHAIN_BITS-1:0] shifted = -1, stored = -1;
    time last_activity = 0, data_changed = 0;
    always @(data) data_changed = $time;
    always @(posedge shift_clock) begin
        #1 if ($time - data_changed < PERIOD) $display("failed data changed with the clock");
        shifted = {data, shifted[CHAIN_BITS-1:1]};
        last_activity = $time;
    end
    always @(posedge latch) begin
        stored = shifted;
        if (!enable_n) print_outputs;
    end
    always @(negedge enable_n) #1 if (!enable_n) print_outputs;

    task print_outputs;
        $display("outputs %h %0d", stored, $time / PERIOD * 1000000000 / CLOCK_HZ);
    endtask

    reg [8:0] heard;
    always @(negedge from_board) if ($time > 0) begin
        last_activity = $time;
        #(BIT_TIME / 2) repeat (9) #BIT_TIME heard = {from_board, heard[8:1]};
        if (heard[8]) $display("sent %h", heard[7:0]);
        else $display("failed no stop bit");
    end

    integer word;
    reg [9:0] sending;
    initial begin
        while ($fscanf(STDIN, "%h", word) == 1) begin
            if (word == RESET) begin
                reset_n = !powered_up;  // the first reset is the core's own
                #(8 * PERIOD) {reset_n, powered_up} = 2'b11;
                {shifted, stored} = -1;
                wait (!enable_n);
            end else if (word >= WAIT_MS) begin
                repeat (word - WAIT_MS) #(CLOCK_HZ / 1000 * PERIOD);
            end else if (word == RUN) begin
                last_activity = $time;
                while ($time < last_activity + QUIET_TIME) #BIT_TIME;
                $display("quiet");
                $fflush;
            end else begin
                sending = {1'b1, word[7:0], 1'b0};
                repeat (10) begin
                    to_board = sending[0];
                    #BIT_TIME sending = sending >> 1;
                end
            end
        end
        $finish;
    end
endmodule
