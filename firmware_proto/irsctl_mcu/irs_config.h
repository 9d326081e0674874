/* Build settings. Edit them here, or define them on the compiler's command line. */
#ifndef IRS_CONFIG_H
#define IRS_CONFIG_H

#ifndef IRS_ROWS
#define IRS_ROWS 16
#endif

#ifndef IRS_COLUMNS
#define IRS_COLUMNS 16
#endif

/* Control lines per element. */
#ifndef IRS_BITS
#define IRS_BITS 1
#endif

/* 1 if a low output switches a diode on. Every output is then inverted, and high after a reset. */
#ifndef IRS_ACTIVE_LOW
#define IRS_ACTIVE_LOW 0
#endif

/* Give each board of a lab its own, so that irsctl notices swapped cables. */
#ifndef IRS_SERIAL_NUMBER
#define IRS_SERIAL_NUMBER 1
#endif

#ifndef IRS_BAUD
#define IRS_BAUD 115200
#endif

/* 0 leaves bursts out, and with them the use of Timer1. */
#ifndef IRS_BURSTS
#define IRS_BURSTS 1
#endif

/* The fastest shift clock in a burst; other patterns are shifted at 1 MHz.
 * Lower it for a long chain of ribbon cable. The board then states a longer slot. */
#ifndef IRS_BURST_SHIFT_HZ
#define IRS_BURST_SHIFT_HZ 8000000
#endif

/* The board refuses a shorter slot than this even if it could shift in time, as for a slow bias network. */
#ifndef IRS_MIN_SLOT_US
#define IRS_MIN_SLOT_US 20
#endif

/* RAM for patterns: two working copies, and the pattern table in what is left.
 * 1536 is what an ATmega328P can spare. Define IRS_SLOTS to size the table directly. */
#ifndef IRS_PATTERN_RAM
#define IRS_PATTERN_RAM 1536
#endif

#endif
