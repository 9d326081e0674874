#include "irs_core.h"

#include <string.h>

enum { VERSION = 1, CHUNK_BYTES = 32, NONCE_BYTES = 4, DIGEST_BYTES = 4 };
enum { HELLO = 1, WRITE, SET, RECALL, STATUS, READ, SHORTEST_SLOT = 0x10, BURST };
enum { REPLY = 0x80, READY = 0x80, ERROR = 0xFF };
enum { OUTPUTS, STAGING };
enum { KIND, SEQUENCE, BODY, CRC_BYTES = 2 }; /* places in a frame */
enum { UNASKED = 0 };

/* What a command returns: the length of its reply's body, or one of these negated error codes. */
enum { BAD_FRAME = -1, UNKNOWN_COMMAND = -2, BAD_ARGUMENT = -3, WRONG_DIGEST = -4 };

#define CRC_OF_SOUND_FRAME 0xE2F0u /* of any bytes followed by their own CRC */
#define MAX_BURST_MS 60000u
#define OFF_LEVELS (IRS_ACTIVE_LOW ? 0xFF : 0x00)
#define PATTERN_BYTES ((uint16_t)IRS_PATTERN_BYTES)
#define LAST_CHUNK ((uint8_t)((PATTERN_BYTES - 1) / CHUNK_BYTES))

/* Both CRCs go bit by bit: a table would cost an AVR the RAM of several patterns. */
static uint16_t crc16(const uint8_t *data, uint8_t length)
{
    uint16_t crc = 0xFFFF;
    for (uint8_t at = 0; at < length; at++) {
        crc ^= (uint16_t)((uint16_t)data[at] << 8);
        for (uint8_t bit = 0; bit < 8; bit++)
            crc = (uint16_t)(crc & 0x8000u ? (unsigned)crc << 1 ^ 0x1021u : (unsigned)crc << 1);
    }
    return (uint16_t)~crc;
}

static uint8_t *put_big_endian(uint8_t *to, uint32_t value, uint8_t length)
{
    for (uint8_t at = length; at > 0; at--, value >>= 8)
        to[at - 1] = (uint8_t)value;
    return to + length;
}

static void put_digest(uint8_t *to, const uint8_t *pattern)
{
    uint32_t crc = 0xFFFFFFFFu;
    for (uint16_t at = 0; at < PATTERN_BYTES; at++) {
        crc ^= pattern[at];
        for (uint8_t bit = 0; bit < 8; bit++)
            crc = crc & 1 ? crc >> 1 ^ 0xEDB88320u : crc >> 1;
    }
    put_big_endian(to, ~crc, DIGEST_BYTES);
}

/* Adds the CRC to `frame` and sends it in COBS. */
static void send_frame(uint8_t *frame, uint8_t body_length)
{
    uint8_t length = (uint8_t)(BODY + body_length);
    put_big_endian(frame + length, crc16(frame, length), CRC_BYTES);
    length = (uint8_t)(length + CRC_BYTES);
    for (uint8_t at = 0; at <= length; at++) {
        uint8_t end = at;
        while (end < length && frame[end] != 0)
            end++;
        irs_port_send((uint8_t)(end - at + 1));
        while (at < end)
            irs_port_send(frame[at++]);
    }
    irs_port_send(0);
}

/* The last bit goes first, so that bit k of the pattern ends on output k of the chain. */
static void drive_outputs(const irs_board *board)
{
    for (uint16_t at = PATTERN_BYTES; at > 0; at--)
        irs_port_shift((uint8_t)(board->buffers[OUTPUTS][at - 1] ^ OFF_LEVELS));
    irs_port_latch();
}

static int is_buffer(uint16_t buffer)
{
    return buffer < IRS_BUFFERS;
}

/* 0 if there is no such chunk. */
static uint8_t chunk_length(uint8_t buffer, uint8_t chunk)
{
    uint16_t start = (uint16_t)(chunk * CHUNK_BYTES);
    if (!is_buffer(buffer) || start >= PATTERN_BYTES)
        return 0;
    return (uint8_t)(chunk == LAST_CHUNK ? PATTERN_BYTES - start : CHUNK_BYTES);
}

static int store(irs_board *board, uint8_t buffer, uint8_t chunk, const uint8_t *data, int length)
{
    if (length <= 0 || buffer == OUTPUTS || length != chunk_length(buffer, chunk))
        return BAD_ARGUMENT;
    memcpy(&board->buffers[buffer][chunk * CHUNK_BYTES], data, (size_t)length);
    return 0;
}

static int latch(irs_board *board, uint8_t buffer, const uint8_t *expected_digest)
{
    uint8_t digest[DIGEST_BYTES];
    if (!is_buffer(buffer))
        return BAD_ARGUMENT;
    put_digest(digest, board->buffers[buffer]);
    if (memcmp(digest, expected_digest, DIGEST_BYTES) != 0)
        return WRONG_DIGEST;
    memmove(board->buffers[OUTPUTS], board->buffers[buffer], PATTERN_BYTES);
    drive_outputs(board);
    board->latched_by = board->frame[SEQUENCE];
    return 0;
}

static int describe(uint8_t *body)
{
    uint8_t *end = body + NONCE_BYTES; /* the nonce stays where it is */
    end = put_big_endian(end, VERSION, 1);
    end = put_big_endian(end, IRS_ROWS, 2);
    end = put_big_endian(end, IRS_COLUMNS, 2);
    end = put_big_endian(end, IRS_BITS, 1);
    end = put_big_endian(end, IRS_SLOTS, 1);
    end = put_big_endian(end, IRS_SERIAL_NUMBER, 4);
    return (int)(end - body);
}

static int report_status(const irs_board *board, uint8_t buffer, uint8_t *body)
{
    if (!is_buffer(buffer))
        return BAD_ARGUMENT;
    body[0] = board->latched_by;
    put_digest(body + 1, board->buffers[buffer]);
    return 1 + DIGEST_BYTES;
}

static int read_chunk(const irs_board *board, uint8_t buffer, uint8_t chunk, uint8_t *body)
{
    uint8_t length = chunk_length(buffer, chunk);
    if (length == 0)
        return BAD_ARGUMENT;
    memcpy(body, &board->buffers[buffer][chunk * CHUNK_BYTES], length);
    return length;
}

static int state_shortest_slot(const irs_board *board, uint8_t *body, int length)
{
    if (length != 0)
        return BAD_ARGUMENT;
    return (int)(put_big_endian(body, board->shortest_slot_us, 2) - body);
}

static int request_burst(irs_board *board, const uint8_t *body, int length)
{
    if (length != 4)
        return BAD_ARGUMENT;
    uint16_t slot_us = (uint16_t)((unsigned)body[0] << 8 | body[1]);
    uint16_t duration_ms = (uint16_t)((unsigned)body[2] << 8 | body[3]);
    if (slot_us < board->shortest_slot_us || slot_us > IRS_MAX_SLOT_US)
        return BAD_ARGUMENT;
    if (duration_ms == 0 || duration_ms > MAX_BURST_MS)
        return BAD_ARGUMENT;
    board->burst_slot_us = slot_us;
    board->burst_slots = ((uint32_t)duration_ms * 1000 + slot_us - 1) / slot_us;
    return 0;
}

/* Carries out the request in `frame`, and leaves the body of the reply in its place. */
static int execute(irs_board *board, int length)
{
    uint8_t *body = board->frame + BODY;
    switch (board->frame[KIND]) {
    case HELLO:
        return length == NONCE_BYTES ? describe(body) : BAD_ARGUMENT;
    case WRITE:
        return store(board, body[0], body[1], body + 2, length - 2);
    case SET:
        if (store(board, STAGING, LAST_CHUNK, body + DIGEST_BYTES, length - DIGEST_BYTES) != 0)
            return BAD_ARGUMENT;
        return latch(board, STAGING, body);
    case RECALL:
        return length == 1 + DIGEST_BYTES ? latch(board, body[0], body + 1) : BAD_ARGUMENT;
    case STATUS:
        return length == 1 ? report_status(board, body[0], body) : BAD_ARGUMENT;
    case READ:
        return length == 2 ? read_chunk(board, body[0], body[1], body) : BAD_ARGUMENT;
    case SHORTEST_SLOT:
        return board->shortest_slot_us ? state_shortest_slot(board, body, length) : UNKNOWN_COMMAND;
    case BURST:
        return board->shortest_slot_us ? request_burst(board, body, length) : UNKNOWN_COMMAND;
    default:
        return UNKNOWN_COMMAND;
    }
}

static int frame_is_sound(const irs_board *board)
{
    return board->received <= IRS_MAX_ENCODED && board->run_left == 0 &&
           board->decoded >= BODY + CRC_BYTES && crc16(board->frame, board->decoded) == CRC_OF_SOUND_FRAME;
}

static void answer(irs_board *board)
{
    uint8_t *frame = board->frame;
    int result = BAD_FRAME;
    if (frame_is_sound(board))
        result = execute(board, board->decoded - BODY - CRC_BYTES);
    else
        frame[SEQUENCE] = UNASKED;

    if (result >= 0) {
        frame[KIND] |= REPLY;
        send_frame(frame, (uint8_t)result);
    } else {
        frame[KIND] = ERROR;
        frame[BODY] = (uint8_t)-result;
        send_frame(frame, 1);
    }
}

static void decode(irs_board *board, uint8_t byte)
{
    if (board->run_left > 0) {
        board->frame[board->decoded++] = byte;
        board->run_left--;
        return;
    }
    if (board->received > 1) /* each code but the first stands for a zero */
        board->frame[board->decoded++] = 0;
    board->run_left = (uint8_t)(byte - 1);
}

void irs_start(irs_board *board)
{
    memset(board, 0, sizeof *board);
    drive_outputs(board);
    irs_port_send(0); /* ends whatever a boot loader sent */
    board->frame[KIND] = READY;
    board->frame[SEQUENCE] = UNASKED;
    send_frame(board->frame, 0);
}

void irs_offer_bursts(irs_board *board, uint32_t shortest_slot_us)
{
    if (shortest_slot_us < IRS_MIN_SLOT_US)
        shortest_slot_us = IRS_MIN_SLOT_US;
    if (IRS_PLAYS_BURSTS && shortest_slot_us <= IRS_MAX_SLOT_US)
        board->shortest_slot_us = (uint16_t)shortest_slot_us;
}

void irs_end_burst(irs_board *board)
{
    if (board->burst_slots > 0)
        drive_outputs(board);
    board->burst_slots = 0;
}

void irs_receive(irs_board *board, uint8_t byte)
{
    irs_end_burst(board);
    if (byte == 0) {
        if (board->received > 0)
            answer(board);
        board->received = board->decoded = board->run_left = 0;
    } else if (board->received < IRS_MAX_ENCODED) {
        board->received++;
        decode(board, byte);
    } else {
        board->received = IRS_MAX_ENCODED + 1;
    }
}
