// An irsctl board: a UART in, a chain of 74HC595 shift registers out (docs/firmware.md).
`default_nettype none

module irs_board #(
    parameter ROWS = 16,
    parameter COLUMNS = 16,
    parameter BITS = 1,
    parameter ACTIVE_LOW = 0,  // 1 if a low output switches a diode on
    parameter SLOTS = 14,
    parameter SERIAL_NUMBER = 1,
    parameter CLOCK_HZ = 12000000,
    parameter BAUD = 115200,  // at most an eighth of the clock
    parameter SHIFT_CLOCK_HZ = 1000000
) (
    input  wire clock,
    input  wire reset_n,  // may be tied high: the core resets itself after configuration
    input  wire uart_rx,
    output wire uart_tx,
    output wire chain_data,      // SER
    output wire chain_clock,     // SRCLK
    output wire chain_latch,     // RCLK
    output wire chain_enable_n   // /OE, which needs a 10 k pull-up
);
    localparam CLOCKS_PER_BIT = (CLOCK_HZ + BAUD / 2) / BAUD;
    localparam CLOCKS_PER_HALF_SHIFT = (CLOCK_HZ + 2 * SHIFT_CLOCK_HZ - 1) / (2 * SHIFT_CLOCK_HZ);

    // Verilog-2005 has no $error, so a bad setting asks for a module whose name says what to do.
    generate
        if (BITS < 1 || BITS > 8 || ROWS < 1 || COLUMNS < 1 || ROWS * COLUMNS * BITS > 65536)
            set_BITS_from_1_to_8_and_at_most_65536_bits_in_all bad_shape ();
        if (SLOTS < 0 || SLOTS > 254) set_SLOTS_from_0_to_254 bad_slots ();
        if (CLOCKS_PER_BIT < 8) set_BAUD_to_at_most_an_eighth_of_CLOCK_HZ bad_baud ();
    endgenerate

    // Reset lasts 128 clocks, as an iCE40's block RAM is not usable straight after configuration.
    reg [1:0] released = 0;
    reg [7:0] awake = 0;
    wire reset = !awake[7];
    always @(posedge clock) begin
        released <= {released[0], reset_n};
        if (!released[1]) awake <= 0;
        else if (reset) awake <= awake + 1'b1;
    end

    wire [7:0] rx_data, tx_data, kind, sequence_number, first, second, body_data, reply_data, pattern_data;
    wire [5:0] body_length, body_address;
    wire rx_valid, rx_ready, tx_valid, tx_ready, pending, done, sound;
    wire reply_valid, reply_last, reply_ready, shift, latch, chain_ready;

    irs_uart_rx #(.CLOCKS_PER_BIT(CLOCKS_PER_BIT)) receiver (
        .clock(clock), .reset(reset), .line(uart_rx), .data(rx_data), .valid(rx_valid), .ready(rx_ready)
    );

    irs_frame_rx request (
        .clock(clock), .reset(reset), .data(rx_data), .valid(rx_valid), .ready(rx_ready),
        .pending(pending), .done(done), .sound(sound), .kind(kind), .sequence_number(sequence_number),
        .first(first), .second(second),
        .body_length(body_length), .body_address(body_address), .body_data(body_data)
    );

    irs_commands #(
        .ROWS(ROWS), .COLUMNS(COLUMNS), .BITS(BITS), .SLOTS(SLOTS), .SERIAL_NUMBER(SERIAL_NUMBER)
    ) commands (
        .clock(clock), .reset(reset),
        .pending(pending), .done(done), .sound(sound), .kind(kind), .sequence_number(sequence_number),
        .first(first), .second(second),
        .body_length(body_length), .body_address(body_address), .body_data(body_data),
        .reply_data(reply_data), .reply_valid(reply_valid), .reply_last(reply_last), .reply_ready(reply_ready),
        .pattern_data(pattern_data), .shift(shift), .latch(latch), .chain_ready(chain_ready)
    );

    irs_frame_tx reply (
        .clock(clock), .reset(reset),
        .data(reply_data), .valid(reply_valid), .last(reply_last), .ready(reply_ready),
        .out_data(tx_data), .out_valid(tx_valid), .out_ready(tx_ready)
    );

    irs_uart_tx #(.CLOCKS_PER_BIT(CLOCKS_PER_BIT)) transmitter (
        .clock(clock), .reset(reset), .data(tx_data), .valid(tx_valid), .ready(tx_ready), .line(uart_tx)
    );

    irs_chain #(.CLOCKS_PER_HALF_BIT(CLOCKS_PER_HALF_SHIFT)) chain (
        .clock(clock), .reset(reset), .data(ACTIVE_LOW ? ~pattern_data : pattern_data),
        .shift(shift), .latch(latch), .ready(chain_ready),
        .chain_data(chain_data), .chain_clock(chain_clock), .chain_latch(chain_latch),
        .chain_enable_n(chain_enable_n)
    );
endmodule

`default_nettype wire
