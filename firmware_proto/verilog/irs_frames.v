// Frames in and out: COBS and the CRC-16.
`default_nettype none

// One byte's step of CRC-16/GENIBUS, short of its final inversion.
module irs_crc16 (
    input  wire [15:0] crc,
    input  wire [ 7:0] data,
    output reg  [15:0] next
);
    integer step;
    always @* begin
        next = crc ^ {data, 8'h00};
        for (step = 0; step < 8; step = step + 1) next = (next << 1) ^ (next[15] ? 16'h1021 : 16'h0000);
    end
endmodule

// Decodes a frame and holds it, with `pending` high, until `done`.
module irs_frame_rx (
    input  wire       clock,
    input  wire       reset,
    input  wire [7:0] data,
    input  wire       valid,
    output wire       ready,
    output reg        pending,
    input  wire       done,
    output wire       sound,
    output reg  [7:0] kind,
    output reg  [7:0] sequence_number,
    output reg  [7:0] first,         // the first two bytes of the body
    output reg  [7:0] second,
    output wire [5:0] body_length,
    input  wire [5:0] body_address,
    output reg  [7:0] body_data      // one clock after its address
);
    localparam MAX_DECODED = 62;
    localparam RESIDUE = 16'h1D0F;  // what any bytes followed by their own CRC leave

    reg [7:0] body[0:63];
    reg started, too_long;
    reg [5:0] decoded;
    reg [7:0] run_left;  // bytes before the next COBS code
    reg [15:0] crc;

    wire taking = valid && ready;
    wire is_code = run_left == 0;
    wire decoding = taking && data != 0 && started;  // each code but the first stands for a zero
    wire [7:0] content = is_code ? 8'h00 : data;
    wire [5:0] place = decoded - 6'd2;
    wire [15:0] next_crc;

    irs_crc16 check (.crc(crc), .data(content), .next(next_crc));

    assign ready = !pending;
    assign sound = !too_long && is_code && decoded >= 4 && crc == RESIDUE;
    assign body_length = decoded - 6'd4;

    always @(posedge clock) begin
        if (reset || done) begin
            {pending, started, too_long, decoded, run_left} <= 0;
            crc <= 16'hFFFF;
        end else if (taking && data == 0) begin
            pending <= started;
        end else if (taking) begin
            started  <= 1;
            run_left <= (is_code ? data : run_left) - 1'b1;
            if (decoded == MAX_DECODED) too_long <= 1;
            else if (decoding) {decoded, crc} <= {decoded + 1'b1, next_crc};
        end
    end

    always @(posedge clock) begin
        if (decoding) body[place] <= content;
        if (decoding && decoded == 0) kind <= content;
        if (decoding && decoded == 1) sequence_number <= content;
        if (decoding && decoded == 2) first <= content;
        if (decoding && decoded == 3) second <= content;
        body_data <= body[body_address];
    end
endmodule

// Takes a frame's kind, sequence number and body, adds the CRC and sends it all in COBS.
module irs_frame_tx (
    input  wire       clock,
    input  wire       reset,
    input  wire [7:0] data,
    input  wire       valid,
    input  wire       last,
    output wire       ready,
    output wire [7:0] out_data,
    output wire       out_valid,
    input  wire       out_ready
);
    localparam COLLECT = 0, CRC_HIGH = 1, CRC_LOW = 2, CLOSE = 3, FETCH = 4, SEND = 5, DELIMIT = 6;

    reg [2:0] state;
    reg [7:0] encoded[0:63];
    reg [7:0] fetched;
    reg [5:0] place;       // of the next byte to store, and then to send
    reg [5:0] code_place;  // kept free for the length of the present run; at last, the frame's end
    reg [15:0] crc;

    wire storing = state == COLLECT ? valid : state <= CLOSE;
    wire [7:0] content =
        state == COLLECT ? data : state == CRC_HIGH ? ~crc[15:8] : state == CRC_LOW ? ~crc[7:0] : 8'h00;
    wire ends_run = content == 0;
    wire [15:0] next_crc;

    irs_crc16 check (.crc(crc), .data(data), .next(next_crc));

    assign ready = state == COLLECT;
    assign out_valid = state == SEND || state == DELIMIT;
    assign out_data = state == SEND ? fetched : 8'h00;

    always @(posedge clock) begin
        if (storing) encoded[ends_run ? code_place : place] <= ends_run ? {2'b00, place - code_place} : content;
        else fetched <= encoded[place];
    end

    always @(posedge clock) begin
        if (storing) place <= place + 1'b1;
        if (storing && ends_run) code_place <= place;
        case (state)
            COLLECT: if (valid) begin
                crc <= next_crc;
                if (last) state <= CRC_HIGH;
            end
            CRC_HIGH: state <= CRC_LOW;
            CRC_LOW: state <= CLOSE;
            CLOSE: begin
                place <= 0;
                state <= FETCH;
            end
            FETCH: state <= place == code_place ? DELIMIT : SEND;
            SEND: if (out_ready) begin
                place <= place + 1'b1;
                state <= FETCH;
            end
            default: if (out_ready) begin
                {place, code_place, crc} <= {6'd1, 6'd0, 16'hFFFF};
                state <= COLLECT;
            end
        endcase
        if (reset) state <= DELIMIT;  // a first delimiter ends any noise from power-up
    end
endmodule

`default_nettype wire
