/* The board's side of the irsctl wire protocol (firmware_proto/README.md). C99, no heap. */
#ifndef IRS_CORE_H
#define IRS_CORE_H

#include <stdint.h>

#include "irs_config.h"

#define IRS_PATTERN_BYTES ((1L * IRS_ROWS * IRS_COLUMNS * IRS_BITS + 7) / 8)

#if IRS_BITS < 1 || IRS_BITS > 8
#error "Set IRS_BITS from 1 to 8."
#elif IRS_ROWS < 1 || IRS_ROWS > 65535 || IRS_COLUMNS < 1 || IRS_COLUMNS > 65535
#error "Set IRS_ROWS and IRS_COLUMNS from 1 to 65535."
#elif IRS_PATTERN_BYTES > 8192
#error "A board holds at most 65536 bits. Split the surface over several boards."
#endif

#ifndef IRS_SLOTS
#if IRS_PATTERN_RAM / IRS_PATTERN_BYTES > 256
#define IRS_SLOTS 254
#else
#define IRS_SLOTS (IRS_PATTERN_RAM / IRS_PATTERN_BYTES - 2)
#endif
#endif

#define IRS_BUFFERS (2 + IRS_SLOTS)

#if IRS_SLOTS < 0 || IRS_SLOTS > 254
#error "Set IRS_SLOTS from 0 to 254."
#endif
#if IRS_BUFFERS < 2 || IRS_BUFFERS * IRS_PATTERN_BYTES > IRS_PATTERN_RAM
#error "The patterns do not fit. Lower the shape or IRS_SLOTS, or raise IRS_PATTERN_RAM on a larger chip."
#endif

#define IRS_MAX_ENCODED 63
#define IRS_MAX_SLOT_US 32767
#define IRS_PLAYS_BURSTS (IRS_BURSTS && IRS_BITS <= 2)

#if IRS_MIN_SLOT_US < 1 || IRS_MIN_SLOT_US > IRS_MAX_SLOT_US
#error "Set IRS_MIN_SLOT_US from 1 to 32767."
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* All the state of a board. A port allocates one and changes none of its members. */
typedef struct {
    uint8_t buffers[IRS_BUFFERS][IRS_PATTERN_BYTES]; /* outputs, staging, then the table */
    uint8_t frame[IRS_MAX_ENCODED]; /* the request as it is decoded, and then the reply */
    uint8_t decoded;                /* bytes in `frame` */
    uint8_t received;               /* encoded bytes so far, stopping one past the limit */
    uint8_t run_left;               /* bytes before the next COBS code */
    uint8_t latched_by;             /* sequence number of the last latch; 0 after a reset */
    uint16_t shortest_slot_us;      /* 0 on a board that plays no bursts */
    uint16_t burst_slot_us;         /* of the burst to play */
    uint32_t burst_slots;           /* how many slots it has; 0 if there is none to play */
} irs_board;

/* Call once, with the outputs still disabled: latches every diode off and announces the reset. */
void irs_start(irs_board *board);

/* Call with each byte from the host, outside any interrupt. It may call the port's functions. */
void irs_receive(irs_board *board, uint8_t byte);

/* Bursts are optional. A port that can play them calls this after irs_start, with the shortest slot that it
 * can hold. Whenever irs_receive then leaves `burst_slots` above 0, the port latches that many slots from
 * irs_cycle.h, one every `burst_slot_us`, and calls irs_end_burst. It stops early if a byte arrives. */
void irs_offer_bursts(irs_board *board, uint32_t shortest_slot_us);

/* Latches the pattern that the board held before the burst. */
void irs_end_burst(irs_board *board);

/* A port supplies these three. Each may block until it is done. */

/* Send one byte to the host. */
void irs_port_send(uint8_t byte);

/* Shift one byte into the chain, least significant bit first, leaving the outputs as they are. */
void irs_port_shift(uint8_t byte);

/* Move what was shifted to all outputs at once, and enable them. */
void irs_port_latch(void);

#ifdef __cplusplus
}
#endif

#endif
