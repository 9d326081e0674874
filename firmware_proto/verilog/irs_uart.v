// An 8N1 UART. Bytes move on a clock edge at which both `valid` and `ready` are high.
`default_nettype none

// The receiver keeps up to 64 bytes, which arrive while the last frame is still being answered.
module irs_uart_rx #(
    parameter CLOCKS_PER_BIT = 104
) (
    input  wire       clock,
    input  wire       reset,
    input  wire       line,
    output reg  [7:0] data,
    output reg        valid,
    input  wire       ready
);
    localparam IDLE = 0, START = 1, STOP = 10;

    reg [1:0] synchroniser;
    reg [$clog2(CLOCKS_PER_BIT)-1:0] countdown;
    reg [3:0] position;
    reg [7:0] shifted;
    reg [7:0] queue[0:63];
    reg [6:0] written, taken;

    wire level = synchroniser[1];
    wire full = written == (taken ^ 7'd64);
    wire complete = position == STOP && countdown == 0 && level && !full;

    always @(posedge clock) begin
        synchroniser <= {synchroniser[0], line};
        if (reset) begin
            position <= IDLE;
        end else if (position == IDLE) begin
            countdown <= CLOCKS_PER_BIT / 2 - 1;  // sample in the middle of each bit
            if (!level) position <= START;
        end else if (countdown != 0) begin
            countdown <= countdown - 1'b1;
        end else begin
            countdown <= CLOCKS_PER_BIT - 1;
            shifted   <= {level, shifted[7:1]};
            position  <= position == STOP || (position == START && level) ? IDLE : position + 1'b1;
        end
    end

    always @(posedge clock) begin
        if (complete) queue[written[5:0]] <= shifted;
        data <= queue[taken[5:0]];
        if (reset) begin
            {written, taken, valid} <= 0;
        end else begin
            if (complete) written <= written + 1'b1;
            if (valid && ready) taken <= taken + 1'b1;
            valid <= written != taken && !(valid && ready);
        end
    end
endmodule

module irs_uart_tx #(
    parameter CLOCKS_PER_BIT = 104
) (
    input  wire       clock,
    input  wire       reset,
    input  wire [7:0] data,
    input  wire       valid,
    output wire       ready,
    output wire       line
);
    reg [$clog2(CLOCKS_PER_BIT)-1:0] countdown;
    reg [3:0] bits_left;
    reg [8:0] inverted = 0;  // an iCE40 starts at zero, and the line must start high

    assign ready = bits_left == 0;
    assign line  = !inverted[0];

    always @(posedge clock) begin
        if (reset) begin
            {bits_left, inverted} <= 0;
        end else if (ready) begin
            countdown <= CLOCKS_PER_BIT - 1;
            if (valid) {bits_left, inverted} <= {4'd10, ~data, 1'b1};
        end else if (countdown != 0) begin
            countdown <= countdown - 1'b1;
        end else begin
            countdown <= CLOCKS_PER_BIT - 1;
            bits_left <= bits_left - 1'b1;
            inverted  <= inverted >> 1;
        end
    end
endmodule

`default_nettype wire
