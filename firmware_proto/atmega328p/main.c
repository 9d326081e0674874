/* The port for an ATmega328P (Arduino Uno or Nano) and a chain of 74HC595s on its SPI pins. */

#include <avr/interrupt.h>
#include <avr/io.h>
#include <avr/sleep.h>
#include <util/delay.h>

#include "irs_core.h"
#if IRS_PLAYS_BURSTS
#include "irs_avr_burst.h"
#endif

#define BAUD IRS_BAUD
#define BAUD_TOL 3 /* 115200 is 2.1 % off at 16 MHz, as it is in an Uno's USB bridge */
#include <util/setbaud.h>

#if IRS_BUFFERS * IRS_PATTERN_BYTES > 1792
#error "The patterns leave an ATmega328P no stack. Lower the shape or IRS_SLOTS."
#endif

#define DISABLE _BV(PB1) /* D9 to /OE, which needs a 10 k pull-up */
#define LATCH _BV(PB2)   /* D10 to RCLK */
#define DATA _BV(PB3)    /* D11 to SER */
#define CLOCK _BV(PB5)   /* D13 to SRCLK */

#define RING_BYTES 64

static irs_board board;
static volatile uint8_t ring[RING_BYTES];
static volatile uint8_t written, taken; /* free-running counts */

ISR(USART_RX_vect)
{
    uint8_t byte = UDR0;
    if ((uint8_t)(written - taken) < RING_BYTES) /* a byte lost here spoils its frame's CRC */
        ring[written++ % RING_BYTES] = byte;
}

static uint8_t next_byte(void)
{
    cli();
    while (written == taken) {
        sei(); /* takes effect after the next instruction, so no byte slips in before the sleep */
        sleep_cpu();
        cli();
    }
    uint8_t byte = ring[taken++ % RING_BYTES];
    sei();
    return byte;
}

#if IRS_PLAYS_BURSTS
IRS_INLINE uint8_t byte_waiting(void)
{
    return written != taken;
}

IRS_INLINE void pulse_latch(void)
{
    PORTB |= LATCH;
    _delay_us(0.25);
    PORTB &= (uint8_t)~LATCH;
}
#endif

void irs_port_send(uint8_t byte)
{
    loop_until_bit_is_set(UCSR0A, UDRE0);
    UDR0 = byte;
}

void irs_port_shift(uint8_t byte)
{
    SPDR = byte;
    loop_until_bit_is_set(SPSR, SPIF);
}

void irs_port_latch(void)
{
    PORTB |= LATCH;
    _delay_us(1);
    PORTB &= (uint8_t)~(LATCH | DISABLE);
}

int main(void)
{
    PORTB = DISABLE; /* the registers power up holding anything */
    DDRB = DISABLE | LATCH | DATA | CLOCK;
    SPCR = _BV(SPE) | _BV(MSTR) | _BV(DORD) | _BV(SPR0); /* F_CPU / 16, slow enough for ribbon cable */

    UCSR0A = USE_2X ? _BV(U2X0) : 0;
    UBRR0 = UBRR_VALUE;
    UCSR0C = _BV(UCSZ01) | _BV(UCSZ00);
    UCSR0B = _BV(RXEN0) | _BV(TXEN0) | _BV(RXCIE0);

    SMCR = _BV(SE); /* idle mode, in which the UART still runs */
#if IRS_PLAYS_BURSTS
    uint32_t shortest_slot_us = irs_avr_shortest_slot_us();
    sei();
    irs_start(&board);
    irs_offer_bursts(&board, shortest_slot_us);
    for (;;) {
        irs_receive(&board, next_byte());
        if (board.burst_slots > 0)
            irs_avr_play_burst(&board, pulse_latch, byte_waiting);
    }
#else
    sei();
    irs_start(&board);
    for (;;)
        irs_receive(&board, next_byte());
#endif
}
