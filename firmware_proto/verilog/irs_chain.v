// Drives a chain of 74HC595s: shifts bytes least significant bit first, or pulses the latch.
`default_nettype none

module irs_chain #(
    parameter CLOCKS_PER_HALF_BIT = 6,
    parameter FAST_CLOCKS_PER_HALF_BIT = 2
) (
    input  wire       clock,
    input  wire       reset,
    input  wire [7:0] data,
    input  wire       shift,  // `shift` and `latch` are taken only while `ready`
    input  wire       latch,
    input  wire       fast,
    output wire       ready,
    output wire       chain_data,
    output reg        chain_clock = 0,
    output reg        chain_latch = 0,
    output wire       chain_enable_n
);
    reg [$clog2(CLOCKS_PER_HALF_BIT + FAST_CLOCKS_PER_HALF_BIT)-1:0] countdown;
    reg [4:0] halves_left;
    reg [7:0] bits;
    reg latching;
    reg enabled = 0;  // the registers power up holding anything

    wire [31:0] half_bit = (fast ? FAST_CLOCKS_PER_HALF_BIT : CLOCKS_PER_HALF_BIT) - 1;

    assign ready = halves_left == 0;
    assign chain_data = bits[0];
    assign chain_enable_n = !enabled;

    always @(posedge clock) begin
        if (reset) begin
            {halves_left, bits, chain_clock, chain_latch, enabled} <= 0;
        end else if (ready) begin
            countdown <= half_bit;
            latching  <= latch;
            if (shift) {halves_left, bits} <= {5'd16, data};
            if (latch) halves_left <= 2;
        end else if (countdown != 0) begin
            countdown <= countdown - 1'b1;
        end else begin
            countdown   <= half_bit;
            halves_left <= halves_left - 1'b1;
            chain_clock <= !latching && !chain_clock;
            chain_latch <= latching && !chain_latch;
            if (chain_clock) bits <= bits >> 1;
            if (chain_latch) enabled <= 1;
        end
    end
endmodule

`default_nettype wire
