/* Plays bursts on an AVR from Timer1 and the SPI port, for both the ATmega328P port and the sketch. */
#ifndef IRS_AVR_BURST_H
#define IRS_AVR_BURST_H

#include <avr/io.h>

#include "irs_cycle.h"

/* The SPI clock is the fastest F_CPU / 2^n that IRS_BURST_SHIFT_HZ allows. */
#if F_CPU / 2 <= IRS_BURST_SHIFT_HZ
#define IRS_SPI_DIVIDER 2
#elif F_CPU / 4 <= IRS_BURST_SHIFT_HZ
#define IRS_SPI_DIVIDER 4
#elif F_CPU / 8 <= IRS_BURST_SHIFT_HZ
#define IRS_SPI_DIVIDER 8
#elif F_CPU / 16 <= IRS_BURST_SHIFT_HZ
#define IRS_SPI_DIVIDER 16
#else
#error "Raise IRS_BURST_SHIFT_HZ to a sixteenth of the processor's clock or more."
#endif

/* Beyond making and shifting its pattern, a slot needs these clock cycles to latch and to watch the UART. */
#define IRS_AVR_LATCH_CYCLES 96

typedef struct {
    uint8_t control, status;
} irs_avr_spi_speed;

/* Switches the SPI port to the speed of a burst, and returns the speed that it had. */
IRS_INLINE irs_avr_spi_speed irs_avr_speed_up_spi(void)
{
    irs_avr_spi_speed before = {SPCR, SPSR};
    SPCR = (uint8_t)((before.control & ~(_BV(SPR1) | _BV(SPR0))) | (IRS_SPI_DIVIDER >= 8 ? _BV(SPR0) : 0));
    SPSR = IRS_SPI_DIVIDER == 2 || IRS_SPI_DIVIDER == 8 ? _BV(SPI2X) : 0;
    SPDR = 0; /* sets SPIF for the first byte to find; it falls off the end of the chain */
    return before;
}

IRS_INLINE void irs_avr_restore_spi(irs_avr_spi_speed speed)
{
    SPCR = speed.control;
    SPSR = speed.status;
}

/* Returns while the byte is still going out, so that the next is made meanwhile. */
IRS_INLINE void irs_avr_start_byte(uint8_t byte)
{
    loop_until_bit_is_set(SPSR, SPIF);
    SPDR = byte;
}

/* Not inline, so that the code that is timed is the code that plays. */
static __attribute__((noinline, noclone)) void irs_avr_shift_slot(irs_cycle *cycle)
{
    irs_shift_slot(cycle, irs_avr_start_byte);
    loop_until_bit_is_set(SPSR, SPIF);
}

/* Times ten slots without latching them, since their length depends on the compiler, and returns the longest
 * with 3 % to spare. Call it with interrupts off. */
IRS_INLINE uint32_t irs_avr_shortest_slot_us(void)
{
    irs_cycle cycle = {0, 0, 0};
    irs_avr_spi_speed speed = irs_avr_speed_up_spi();
    uint16_t most_ticks = 0;
    TCCR1A = 0;
    TCCR1B = _BV(CS11); /* a tick is 8 cycles */
    for (uint8_t slot = 0; slot < 10; slot++) {
        TCNT1 = 0;
        irs_avr_shift_slot(&cycle);
        uint16_t ticks = TCNT1;
        if (ticks > most_ticks)
            most_ticks = ticks;
    }
    TCCR1B = 0;
    irs_avr_restore_spi(speed);
    uint32_t cycles = 8UL * most_ticks + most_ticks / 4 + IRS_AVR_LATCH_CYCLES;
    return cycles * 1000 / (F_CPU / 1000) + 1;
}

/* Sets OCF1A once a slot from now on. */
IRS_INLINE void irs_avr_start_timer(uint16_t slot_us)
{
    uint32_t ticks = slot_us * (F_CPU / 1000) / 1000;
    uint8_t prescaler = 1; /* CS1: 1, 2 and 3 divide by 1, 8 and 64 */
    for (; ticks > 0x10000; ticks /= 8)
        prescaler++;
    TCCR1A = 0;
    TCCR1B = _BV(WGM12); /* clear on a match */
    OCR1A = (uint16_t)(ticks - 1);
    TCNT1 = 0;
    TIFR1 = _BV(OCF1A);
    TCCR1B = (uint8_t)(_BV(WGM12) | prescaler);
}

/* Plays the burst that the board was just asked for, until it is over or a byte from the host is waiting.
 * `pulse_latch` must take a fixed, short time, and no interrupt but the UART's may be enabled. */
IRS_INLINE void irs_avr_play_burst(irs_board *board, void (*pulse_latch)(void), uint8_t (*byte_waiting)(void))
{
    irs_cycle cycle = {0, 0, 0};
    irs_avr_spi_speed speed = irs_avr_speed_up_spi();
    irs_avr_start_timer(board->burst_slot_us);
    for (uint32_t slots_left = board->burst_slots;; slots_left--) {
        irs_avr_shift_slot(&cycle);
        uint8_t ending = slots_left == 0 || byte_waiting();
        loop_until_bit_is_set(TIFR1, OCF1A);
        if (ending)
            break;
        pulse_latch();
        TIFR1 = _BV(OCF1A);
    }
    TCCR1B = 0;
    irs_avr_restore_spi(speed);
    irs_end_burst(board);
}

#endif
