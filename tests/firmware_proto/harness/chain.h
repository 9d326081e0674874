/* A chain of 74HC595s, for the harnesses in C. targets.py describes what they read and print. */
#include <stdint.h>
#include <stdio.h>
#include <string.h>

enum { RUN = 0x100, RESET = 0x101, WAIT_MS = 0x10000 };

/* Bit 7 of byte 0 is the first register's QA, next to the data pin. */
static uint8_t shifted[CHAIN_BYTES], stored[CHAIN_BYTES];

static inline void chain_power_up(void)
{
    memset(shifted, 0xFF, sizeof shifted);
    memset(stored, 0xFF, sizeof stored);
}

static inline void chain_shift(uint8_t byte, int lsb_first)
{
    memmove(shifted + 1, shifted, sizeof shifted - 1);
    for (int bit = 0; bit < 8; bit++) {
        int level = byte >> (lsb_first ? bit : 7 - bit) & 1;
        shifted[0] = (uint8_t)(shifted[0] >> 1 | level << 7);
    }
}

static inline void chain_latch(void)
{
    memcpy(stored, shifted, sizeof stored);
}

static inline void chain_print(unsigned long long time_ns)
{
    printf("outputs ");
    for (size_t at = 0; at < sizeof stored; at++)
        printf("%02x", stored[at]);
    printf(" %llu\n", time_ns);
}
