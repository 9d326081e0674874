// Carries out the commands of firmware_proto/README.md on the pattern buffers, and composes the replies.
`default_nettype none

module irs_commands #(
    parameter ROWS = 16,
    parameter COLUMNS = 16,
    parameter BITS = 1,
    parameter SLOTS = 14,
    parameter SERIAL_NUMBER = 1,
    parameter [15:0] SHORTEST_SLOT_US = 0  // 0 on a board that plays no bursts
) (
    input  wire       clock,
    input  wire       reset,
    // The request, from irs_frame_rx.
    input  wire       pending,
    output wire       done,
    input  wire       sound,
    input  wire [7:0] kind,
    input  wire [7:0] sequence_number,
    input  wire [7:0] first,
    input  wire [7:0] second,
    input  wire [5:0] body_length,
    output reg  [5:0] body_address,
    input  wire [7:0] body_data,
    // The reply, to irs_frame_tx.
    output reg  [7:0] reply_data,
    output wire       reply_valid,
    output wire       reply_last,
    input  wire       reply_ready,
    // To irs_chain.
    output reg  [7:0] pattern_data,
    output wire       shift,
    output wire       latch,
    input  wire       chain_ready,
    // To irs_burst.
    output wire       start_burst,
    output wire       load_duration,
    output wire [15:0] duration_ms,
    input  wire       playing
);
    localparam PATTERN_BYTES = (ROWS * COLUMNS * BITS + 7) / 8;
    localparam LAST_CHUNK = (PATTERN_BYTES - 1) / 32;
    localparam LAST_CHUNK_BYTES = PATTERN_BYTES - 32 * LAST_CHUNK;
    localparam INDEX_BITS = PATTERN_BYTES > 1 ? $clog2(PATTERN_BYTES) : 1;
    localparam BUFFERS = 2 + SLOTS, OUTPUTS = 0, STAGING = 1;
    localparam [87:0] DESCRIPTION =
        {8'd1, ROWS[15:0], COLUMNS[15:0], BITS[7:0], SLOTS[7:0], SERIAL_NUMBER[31:0]};

    localparam HELLO = 1, WRITE = 2, SET = 3, RECALL = 4, STATUS = 5, READ = 6, SHORTEST_SLOT = 16, BURST = 17;
    localparam MAX_BURST_MS = 60000;
    localparam NO_ERROR = 0, BAD_FRAME = 1, UNKNOWN_COMMAND = 2, BAD_ARGUMENT = 3, WRONG_DIGEST = 4;
    localparam CLEAR = 0, IDLE = 1, STORE = 2, DIGEST = 3, COMPARE = 4, SHIFT = 5, LATCH = 6, SETTLE = 7,
               DURATION = 8, CHECK_DURATION = 9, PLAY = 10, SEND_KIND = 12, SEND_SEQUENCE = 13, SEND_BODY = 14;

    reg [3:0] state;
    reg stepping;  // every other clock, so that both memories have answered before each step
    reg booting;
    reg restoring;  // the pattern held before a burst is being latched again, which needs no reply
    reg [2:0] error;
    reg [7:0] latched_by;
    reg [7:0] duration_high;
    reg [31:0] crc;
    reg [$clog2(BUFFERS)-1:0] buffer;
    reg [INDEX_BITS-1:0] index;
    reg [7:0] patterns[0:(BUFFERS << INDEX_BITS) - 1];

    function [31:0] crc32_step(input [31:0] so_far, input [7:0] data);
        integer step;
        begin
            crc32_step = so_far ^ data;
            for (step = 0; step < 8; step = step + 1)
                crc32_step = (crc32_step >> 1) ^ (crc32_step[0] ? 32'hEDB88320 : 32'h0);
        end
    endfunction

    // What is wrong with the request, if anything.
    wire is_buffer = first < BUFFERS;
    wire is_chunk = is_buffer && second <= LAST_CHUNK;
    wire [5:0] chunk_length = second == LAST_CHUNK ? LAST_CHUNK_BYTES : 32;
    wire is_known = kind >= HELLO && kind <= READ
        || SHORTEST_SLOT_US != 0 && (kind == SHORTEST_SLOT || kind == BURST);
    reg fits;
    always @* case (kind)
        HELLO:   fits = body_length == 4;
        WRITE:   fits = body_length == 2 + chunk_length && is_chunk && first != OUTPUTS;
        SET:     fits = body_length == 4 + LAST_CHUNK_BYTES;
        RECALL:  fits = body_length == 5 && is_buffer;
        STATUS:  fits = body_length == 1 && is_buffer;
        SHORTEST_SLOT: fits = body_length == 0;
        BURST:   fits = body_length == 4 && !first[7] && {first, second} >= SHORTEST_SLOT_US;
        default: fits = body_length == 2 && is_chunk;
    endcase
    wire [2:0] request_error =
        !sound ? BAD_FRAME : !is_known ? UNKNOWN_COMMAND : !fits ? BAD_ARGUMENT : NO_ERROR;

    // The reply. While its body is sent, `body_address` counts the bytes.
    wire [7:0] digest_byte = ~crc[31:24];
    wire [3:0] description_byte = 4'd14 - body_address[3:0];
    reg [5:0] reply_length;
    reg [7:0] reply_body;
    always @* begin
        case (kind[4:0])
            HELLO: {reply_length, reply_body} =
                {6'd15, body_address < 4 ? body_data : DESCRIPTION[8*description_byte+:8]};
            STATUS:  {reply_length, reply_body} = {6'd5, body_address == 0 ? latched_by : digest_byte};
            READ:    {reply_length, reply_body} = {chunk_length, pattern_data};
            SHORTEST_SLOT: {reply_length, reply_body} =
                {6'd2, body_address[0] ? SHORTEST_SLOT_US[7:0] : SHORTEST_SLOT_US[15:8]};
            default: {reply_length, reply_body} = 0;
        endcase
        if (error != NO_ERROR) {reply_length, reply_body} = {6'd1, 5'd0, error};
        if (booting) reply_length = 0;
        case (state)
            SEND_KIND:     reply_data = booting ? 8'h80 : error != NO_ERROR ? 8'hFF : 8'h80 | kind;
            SEND_SEQUENCE: reply_data = booting || error == BAD_FRAME ? 8'h00 : sequence_number;
            default:       reply_data = reply_body;
        endcase
    end

    wire [5:0] next_address = body_address + 1'b1;
    wire at_last_byte = index == PATTERN_BYTES - 1;
    assign reply_valid = stepping && state >= SEND_KIND;
    assign reply_last = state == SEND_BODY ? next_address == reply_length
                                           : state == SEND_SEQUENCE && reply_length == 0;
    assign done = reply_valid && reply_ready && reply_last && !booting;
    assign start_burst = done && kind == BURST && error == NO_ERROR;
    assign load_duration = state == CHECK_DURATION;
    assign duration_ms = {duration_high, body_data};
    assign shift = stepping && state == SHIFT && chain_ready;
    assign latch = stepping && state == LATCH && chain_ready;

    // Each byte shifted out is also copied to buffer 0, the record of the outputs.
    wire writing = shift || (stepping && (state == CLEAR || state == STORE));
    wire [$clog2(BUFFERS)-1:0] written_buffer = state == SHIFT ? OUTPUTS : buffer;
    wire [7:0] written_data = state == SHIFT ? pattern_data : state == STORE ? body_data : 8'h00;
    always @(posedge clock) begin
        if (writing) patterns[{written_buffer, index}] <= written_data;
        else pattern_data <= patterns[{buffer, index}];
    end

    always @(posedge clock) begin
        stepping <= !stepping;
        if (reset) begin
            {stepping, restoring, error, latched_by, buffer, index} <= 0;
            booting <= 1;
            state   <= CLEAR;
        end else if (stepping) case (state)
            CLEAR: begin
                if (!at_last_byte) index <= index + 1'b1;
                else if (buffer == BUFFERS - 1) state <= SHIFT;
                else begin
                    buffer <= buffer + 1'b1;
                    index  <= 0;
                end
            end
            IDLE: if (pending) begin
                error <= request_error;
                crc <= 32'hFFFFFFFF;
                buffer <= kind == SET ? STAGING : first;
                index <= kind == SET ? 32 * LAST_CHUNK : kind == WRITE || kind == READ ? 32 * second : 0;
                body_address <= kind == SET ? 4 : 2;
                if (request_error != NO_ERROR || kind == HELLO || kind == READ || kind == SHORTEST_SLOT)
                    state <= SEND_KIND;
                else state <= kind == BURST ? DURATION : kind == WRITE || kind == SET ? STORE : DIGEST;
            end
            DURATION: begin
                duration_high <= body_data;
                body_address <= next_address;
                state <= CHECK_DURATION;
            end
            CHECK_DURATION: begin
                if (duration_ms == 0 || duration_ms > MAX_BURST_MS) error <= BAD_ARGUMENT;
                state <= SEND_KIND;
            end
            PLAY: if (!playing) begin
                restoring <= 1;
                buffer <= OUTPUTS;
                index <= PATTERN_BYTES - 1;
                state <= SHIFT;
            end
            STORE: begin
                body_address <= next_address;
                index <= index + 1'b1;
                if (next_address == body_length) begin
                    index <= 0;
                    state <= kind == SET ? DIGEST : SEND_KIND;
                end
            end
            DIGEST: begin
                crc <= crc32_step(crc, pattern_data);
                body_address <= kind == SET ? 0 : 1;
                if (!at_last_byte) index <= index + 1'b1;
                else state <= kind == STATUS ? SEND_KIND : COMPARE;
            end
            COMPARE: begin
                crc <= crc << 8;
                body_address <= next_address;
                if (digest_byte != body_data) begin
                    error <= WRONG_DIGEST;
                    state <= SEND_KIND;
                end else if (body_address == (kind == SET ? 3 : 4)) begin
                    latched_by <= sequence_number;
                    state <= SHIFT;
                end
            end
            // The last bit goes first, so that bit k of the pattern ends on output k of the chain.
            SHIFT: if (chain_ready) begin
                if (index == 0) state <= LATCH;
                else index <= index - 1'b1;
            end
            LATCH:  if (chain_ready) state <= SETTLE;
            SETTLE: if (chain_ready) begin
                restoring <= 0;
                state <= restoring ? IDLE : SEND_KIND;
            end
            default: if (reply_ready) begin
                body_address <= state == SEND_BODY ? next_address : 0;
                if (state == SEND_BODY) index <= index + 1'b1;
                if (state == SEND_BODY && body_address != 0) crc <= crc << 8;
                if (reply_last) booting <= 0;
                state <= start_burst ? PLAY : reply_last ? IDLE : state == SEND_KIND ? SEND_SEQUENCE : SEND_BODY;
            end
        endcase
    end
endmodule

`default_nettype wire
