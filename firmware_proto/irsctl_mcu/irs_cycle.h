/* Makes the burst cycle (firmware_proto/README.md) slot by slot, with no table.
 * It is all inline, so that a port's byte is worked out while the one before is still being shifted. */
#ifndef IRS_CYCLE_H
#define IRS_CYCLE_H

#include "irs_core.h"

#define IRS_ELEMENTS (1L * IRS_ROWS * IRS_COLUMNS)

/* m of the specification: the bits of an element's number, but at least 6. */
#define IRS_BLOCK_BITS                                                                              \
    (6 + (IRS_ELEMENTS > 64) + (IRS_ELEMENTS > 128) + (IRS_ELEMENTS > 256) + (IRS_ELEMENTS > 512) + \
     (IRS_ELEMENTS > 1024) + (IRS_ELEMENTS > 2048) + (IRS_ELEMENTS > 4096) + (IRS_ELEMENTS > 8192) + \
     (IRS_ELEMENTS > 16384) + (IRS_ELEMENTS > 32768))
#define IRS_ROW_BITS (IRS_BLOCK_BITS + IRS_BITS)

/* The narrowest types that serve, as every extra byte costs an 8-bit processor time. */
#if IRS_ROW_BITS > 16
typedef uint32_t irs_row;
#else
typedef uint16_t irs_row;
#endif
#if IRS_PATTERN_BYTES > 256
typedef uint16_t irs_index;
#else
typedef uint8_t irs_index;
#endif

#ifdef __GNUC__
#define IRS_INLINE static inline __attribute__((always_inline))
#else
#define IRS_INLINE static inline
#endif

/* A place in the cycle. All zeros is its start. */
typedef struct {
    irs_row rows_played;
    uint8_t since_pilot; /* slots, 0 to 4 */
    uint8_t pilots_played;
} irs_cycle;

/* `row >> places`, for 1 to 8 places. Byte by byte, as avr-gcc makes a slow loop of a wider shift. */
IRS_INLINE irs_row irs_shift_right(irs_row row, uint8_t places)
{
    if (sizeof row > 2)
        return (irs_row)(row >> places);
    uint8_t high = (uint8_t)(row >> 8), low = (uint8_t)row;
    low = (uint8_t)((uint8_t)(low >> places) | (uint8_t)(high << (8 - places)));
    return (irs_row)((unsigned)(uint8_t)(high >> places) << 8 | low);
}

IRS_INLINE irs_row irs_shuffled(irs_row row)
{
    for (uint8_t round = 0; round < 6; round++) {
        row = (irs_row)(((irs_row)(row << 2) + row + 1) & ((1UL << IRS_ROW_BITS) - 1));
        row ^= irs_shift_right(row, IRS_ROW_BITS / 2);
    }
    return row;
}

/* Bit k of the result is the parity of bits 0 to k. */
IRS_INLINE irs_index irs_running_parity(irs_index bits)
{
    bits ^= (irs_index)(bits << 1);
    bits ^= (irs_index)(bits << 2);
    bits ^= (irs_index)(bits << 4);
    if (sizeof bits > 1)
        bits ^= (irs_index)(bits << 8);
    return bits;
}

/* The byte at the end of the pattern, on a line that gives element n parity(row & n) ^ inverted. */
IRS_INLINE uint8_t irs_last_walsh_byte(irs_row row, uint8_t inverted)
{
    irs_index byte_bits = (irs_index)(irs_shift_right(row, 4 - IRS_BITS) & (IRS_PATTERN_BYTES - 1));
    uint8_t byte = inverted ? 0xFF : 0x00;
    if (irs_running_parity(byte_bits) >> (8 * sizeof byte_bits - 1))
        byte ^= 0xFF;
    if (row & 1)
        byte ^= IRS_BITS == 1 ? 0x55 : 0x33;
    if (row & 2)
        byte ^= IRS_BITS == 1 ? 0x33 : 0x0F;
    if (IRS_BITS == 1 && row & 4)
        byte ^= 0x0F;
    return byte;
}

/* Passes the next slot's pattern to `shift`, last byte first and at the levels of the pins. */
IRS_INLINE void irs_shift_slot(irs_cycle *cycle, void (*shift)(uint8_t))
{
    const uint8_t first_line = IRS_BITS == 1 ? 0xFF : 0xAA, second_line = (uint8_t)~first_line;
    uint16_t seed = 0x2008;
    irs_row row = 0;
    if (cycle->since_pilot == 0) {
        uint8_t pilot = cycle->pilots_played++;
        seed = pilot & 2 ? (pilot & 1 ? 0x84BC : 0x9B9B) : (pilot & 1 ? 0x26E8 : 0xE054);
    } else {
        row = irs_shuffled(cycle->rows_played++);
    }
    cycle->since_pilot = (uint8_t)(cycle->since_pilot == 4 ? 0 : cycle->since_pilot + 1);

    /* parity(row & second column of n) is parity(second_row & n), but for the block's bit. */
    irs_row second_row = row >> 1 & (irs_row)((1UL << (IRS_BLOCK_BITS - 1)) - 1);
    if ((row ^ row >> 1) & 1)
        second_row |= (irs_row)(1UL << (IRS_BLOCK_BITS - 1));
    uint8_t first_byte = irs_last_walsh_byte(row, (row & 1UL << IRS_BLOCK_BITS) != 0);
    uint8_t second_byte = irs_last_walsh_byte(second_row, (row & 2UL << IRS_BLOCK_BITS) != 0);
    uint8_t walsh = (uint8_t)((first_byte & first_line) | (second_byte & second_line));
    irs_index first_flips = irs_running_parity((irs_index)irs_shift_right(row, 4 - IRS_BITS));
    irs_index second_flips = irs_running_parity((irs_index)(second_row >> 2));

    const uint8_t off_levels = IRS_ACTIVE_LOW ? 0xFF : 0x00;
    uint8_t older = (uint8_t)(seed >> 8), newer = (uint8_t)seed;
    uint8_t used_bits = (uint8_t)(0xFF << (8 * IRS_PATTERN_BYTES - IRS_ELEMENTS * IRS_BITS) & 0xFF);
    for (irs_index at = IRS_PATTERN_BYTES - 1;; at--) {
        uint8_t mixed = (uint8_t)(older ^ (uint8_t)(older << 5));
        older = newer;
        newer ^= (uint8_t)((uint8_t)((uint8_t)(newer >> 1) ^ mixed) >> 1) ^ mixed;
        shift((uint8_t)(((walsh ^ newer) & used_bits) ^ off_levels));
        if (at == 0)
            return;
        used_bits = 0xFF;
        /* Counting down inverts the lowest one and every bit below it. */
        irs_index lowest_one = at & (irs_index)-at;
        if (first_flips & lowest_one)
            walsh ^= first_line;
        if (second_flips & lowest_one)
            walsh ^= second_line;
    }
}

#endif
