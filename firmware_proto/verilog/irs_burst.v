// Plays the burst cycle of firmware_proto/README.md: makes each slot's bytes, and latches them on time.
`default_nettype none

// Counts out the slots. `due` is high for one clock as each begins, the first one slot after `running` rises.
module irs_burst_timer #(
    parameter CLOCK_HZ = 12000000
) (
    input  wire        clock,
    input  wire        running,
    input  wire [14:0] slot_us,
    input  wire        load_duration,
    input  wire [15:0] duration_ms,
    output reg         due,
    output wire        expired  // the duration has passed since the first slot began
);
    function integer greatest_common_divisor(input integer a, input integer b);
        integer rest;
        begin
            while (b != 0) begin
                rest = a % b;
                a = b;
                b = rest;
            end
            greatest_common_divisor = a;
        end
    endfunction

    // A phase accumulator, so that the clock need not be a whole number of megahertz.
    localparam COMMON_HZ = greatest_common_divisor(CLOCK_HZ, 1000000);
    localparam MICROSECOND = CLOCK_HZ / COMMON_HZ, STEP = 1000000 / COMMON_HZ;

    reg [$clog2(MICROSECOND + 1)-1:0] phase;
    reg [14:0] us_into_slot;  // from 1
    reg [9:0] us_into_ms;
    reg [15:0] ms_left;
    reg begun;

    wire tick = phase >= MICROSECOND - STEP;
    wire slot_ends = tick && us_into_slot == slot_us;
    wire ms_ends = tick && us_into_ms == 999;
    assign expired = ms_left == 0;

    always @(posedge clock) begin
        phase <= !running ? 0 : tick ? phase - (MICROSECOND - STEP) : phase + STEP;
        due   <= running && slot_ends;
        begun <= running && (begun || slot_ends);
        if (!running || slot_ends) us_into_slot <= 1;
        else if (tick) us_into_slot <= us_into_slot + 1'b1;
        if (!begun || ms_ends) us_into_ms <= 0;
        else if (tick) us_into_ms <= us_into_ms + 1'b1;
        if (load_duration) ms_left <= duration_ms;
        else if (ms_ends && !expired) ms_left <= ms_left - 1'b1;
    end
endmodule

module irs_burst #(
    parameter ELEMENTS = 256,
    parameter BITS = 1,  // 1 or 2
    parameter CLOCK_HZ = 12000000
) (
    input  wire        clock,
    input  wire        reset,
    input  wire        start,
    input  wire        stop,
    output wire        playing,
    input  wire [14:0] slot_us,        // held while playing
    input  wire        load_duration,  // before `start`
    input  wire [15:0] duration_ms,
    // To irs_chain.
    output wire [ 7:0] data,
    output wire        shift,
    output wire        latch,
    input  wire        chain_ready
);
    localparam PATTERN_BYTES = (ELEMENTS * BITS + 7) / 8;
    localparam [7:0] USED_BITS_OF_LAST_BYTE = 8'hFF << (8 * PATTERN_BYTES - ELEMENTS * BITS);
    localparam BLOCK_BITS = ELEMENTS > 64 ? $clog2(ELEMENTS) : 6, ROW_BITS = BLOCK_BITS + BITS;
    localparam PLACE_BITS = 4 - BITS;  // of an element's place in its byte
    localparam [15:0] MASK_SEED = 16'h2008;
    localparam [63:0] PILOT_SEEDS = 64'h84BC_9B9B_26E8_E054;
    localparam IDLE = 0, PREPARE = 1, SHUFFLE = 2, SHIFT = 3, WAIT = 4;

    reg [2:0] state;
    reg [2:0] since_pilot, rounds;
    reg [1:0] pilot;
    reg [ROW_BITS-1:0] rows_played, row;
    reg [BLOCK_BITS-PLACE_BITS-1:0] index;
    reg [7:0] older, newer;
    wire due, expired;

    irs_burst_timer #(.CLOCK_HZ(CLOCK_HZ)) timer (
        .clock(clock), .running(playing), .slot_us(slot_us), .load_duration(load_duration),
        .duration_ms(duration_ms), .due(due), .expired(expired)
    );

    wire [ROW_BITS-1:0] multiplied = (row << 2) + row + 1'b1;
    wire [7:0] mixed = older ^ (older << 5);
    wire [7:0] random = newer ^ (newer >> 2) ^ mixed ^ (mixed >> 1);

    // Each bit of the byte is the parity of the row and its line's column.
    wire [7:0] walsh;
    genvar line;
    generate
        for (line = 0; line < 8; line = line + 1) begin : lines
            localparam [PLACE_BITS-1:0] PLACE = line / BITS;
            wire [BLOCK_BITS-1:0] element = {index, PLACE};
            wire [BLOCK_BITS-1:0] times_x = (element << 1) ^ {2{element[BLOCK_BITS-1]}};
            assign walsh[7-line] = ^(row & (line % BITS == 0 ? {2'b01, element} : {2'b10, times_x}));
        end
    endgenerate

    assign playing = state != IDLE;
    assign data = (walsh ^ random) & (index == PATTERN_BYTES - 1 ? USED_BITS_OF_LAST_BYTE : 8'hFF);
    assign shift = state == SHIFT && chain_ready;
    assign latch = state == WAIT && due && !expired;

    always @(posedge clock) begin
        case (state)
            IDLE: begin
                {since_pilot, pilot, rows_played} <= 0;
                if (start) state <= PREPARE;
            end
            PREPARE: begin
                since_pilot <= since_pilot == 4 ? 0 : since_pilot + 1'b1;
                index <= PATTERN_BYTES - 1;
                rounds <= 0;
                if (since_pilot == 0) begin
                    {older, newer} <= PILOT_SEEDS[16*pilot+:16];
                    pilot <= pilot + 1'b1;
                    row <= 0;
                    state <= SHIFT;
                end else begin
                    {older, newer} <= MASK_SEED;
                    rows_played <= rows_played + 1'b1;
                    row <= rows_played;
                    state <= SHUFFLE;
                end
            end
            SHUFFLE: begin
                row <= multiplied ^ (multiplied >> ROW_BITS / 2);
                rounds <= rounds + 1'b1;
                if (rounds == 5) state <= SHIFT;
            end
            SHIFT: if (chain_ready) begin
                {older, newer} <= {newer, random};
                index <= index - 1'b1;
                if (index == 0) state <= WAIT;
            end
            default: if (due) state <= expired ? IDLE : PREPARE;
        endcase
        if (reset || (playing && stop)) state <= IDLE;
    end
endmodule

`default_nettype wire
