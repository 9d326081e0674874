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
    parameter SHIFT_CLOCK_HZ = 1000000,
    parameter BURSTS = 1,  // 0 leaves them out, which saves logic
    parameter BURST_SHIFT_HZ = 8000000,  // the fastest shift clock in a burst
    parameter MIN_SLOT_US = 20  // a shorter slot is refused even if the board could shift in time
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
    localparam BURST_CLOCKS_PER_HALF_SHIFT = (CLOCK_HZ + 2 * BURST_SHIFT_HZ - 1) / (2 * BURST_SHIFT_HZ);

    // A slot has to hold every byte, the latch pulse and the shuffle. The shortest is 0 without bursts.
    localparam [63:0] SLOT_CLOCKS = (ROWS * COLUMNS * BITS + 7) / 8 * (16 * BURST_CLOCKS_PER_HALF_SHIFT + 1)
        + 2 * BURST_CLOCKS_PER_HALF_SHIFT + 16;
    localparam [63:0] SLOT_US = (SLOT_CLOCKS * 1000000 + CLOCK_HZ - 1) / CLOCK_HZ;
    localparam [15:0] SHORTEST_SLOT_US =
        !BURSTS || BITS > 2 || CLOCK_HZ < 1000000 || SLOT_US > 32767 ? 0
        : SLOT_US > MIN_SLOT_US ? SLOT_US : MIN_SLOT_US;

    // Verilog-2005 has no $error, so a bad setting asks for a module whose name says what to do.
    generate
        if (BITS < 1 || BITS > 8 || ROWS < 1 || COLUMNS < 1 || ROWS * COLUMNS * BITS > 65536)
            set_BITS_from_1_to_8_and_at_most_65536_bits_in_all bad_shape ();
        if (SLOTS < 0 || SLOTS > 254) set_SLOTS_from_0_to_254 bad_slots ();
        if (CLOCKS_PER_BIT < 8) set_BAUD_to_at_most_an_eighth_of_CLOCK_HZ bad_baud ();
        if (MIN_SLOT_US < 1 || MIN_SLOT_US > 32767) set_MIN_SLOT_US_from_1_to_32767 bad_slot ();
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
    wire [15:0] duration_ms;
    wire [7:0] burst_data;
    wire load_duration, start_burst, playing, burst_shift, burst_latch;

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
        .ROWS(ROWS), .COLUMNS(COLUMNS), .BITS(BITS), .SLOTS(SLOTS), .SERIAL_NUMBER(SERIAL_NUMBER),
        .SHORTEST_SLOT_US(SHORTEST_SLOT_US)
    ) commands (
        .clock(clock), .reset(reset),
        .pending(pending), .done(done), .sound(sound), .kind(kind), .sequence_number(sequence_number),
        .first(first), .second(second),
        .body_length(body_length), .body_address(body_address), .body_data(body_data),
        .reply_data(reply_data), .reply_valid(reply_valid), .reply_last(reply_last), .reply_ready(reply_ready),
        .pattern_data(pattern_data), .shift(shift), .latch(latch), .chain_ready(chain_ready),
        .start_burst(start_burst), .load_duration(load_duration), .duration_ms(duration_ms), .playing(playing)
    );

    // The slot is the first two bytes of the request, which stay until the next request ends the burst.
    generate
        if (SHORTEST_SLOT_US != 0)
            irs_burst #(.ELEMENTS(ROWS * COLUMNS), .BITS(BITS), .CLOCK_HZ(CLOCK_HZ)) burst (
                .clock(clock), .reset(reset), .start(start_burst), .stop(rx_valid), .playing(playing),
                .slot_us({first[6:0], second}), .load_duration(load_duration), .duration_ms(duration_ms),
                .data(burst_data), .shift(burst_shift), .latch(burst_latch), .chain_ready(chain_ready)
            );
        else assign {playing, burst_data, burst_shift, burst_latch} = 0;
    endgenerate

    irs_frame_tx reply (
        .clock(clock), .reset(reset),
        .data(reply_data), .valid(reply_valid), .last(reply_last), .ready(reply_ready),
        .out_data(tx_data), .out_valid(tx_valid), .out_ready(tx_ready)
    );

    irs_uart_tx #(.CLOCKS_PER_BIT(CLOCKS_PER_BIT)) transmitter (
        .clock(clock), .reset(reset), .data(tx_data), .valid(tx_valid), .ready(tx_ready), .line(uart_tx)
    );

    wire [7:0] states = playing ? burst_data : pattern_data;

    irs_chain #(
        .CLOCKS_PER_HALF_BIT(CLOCKS_PER_HALF_SHIFT), .FAST_CLOCKS_PER_HALF_BIT(BURST_CLOCKS_PER_HALF_SHIFT)
    ) chain (
        .clock(clock), .reset(reset), .data(ACTIVE_LOW ? ~states : states), .fast(playing),
        .shift(shift || burst_shift), .latch(latch || burst_latch), .ready(chain_ready),
        .chain_data(chain_data), .chain_clock(chain_clock), .chain_latch(chain_latch),
        .chain_enable_n(chain_enable_n)
    );
endmodule

`default_nettype wire
