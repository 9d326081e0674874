/* An ATmega328P image under simavr, wired as docs/firmware.md says. Usage: simavr IMAGE.elf */
#include <stdlib.h>

#include <simavr/avr_ioport.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

#include "chain.h"

enum { CLOCK_HZ = 16000000, BAUD = 115200, BYTE_CYCLES = 10 * CLOCK_HZ / BAUD };
enum { QUIET_CYCLES = 20000 + 300 * CHAIN_BYTES }; /* longer than a digest takes */
enum { RAM_START = 0x100, SPARE_RAM = 128 }; /* bytes that the stack must leave above the variables */
enum { DDRB = 0x24, PORTB = 0x25, SPCR = 0x4C, SPSR = 0x4D, SPDR = 0x4E };
enum { TCCR1B = 0x81, WGM12 = 1 << 3, UCSR0A = 0xC0, UBRR0L = 0xC4 };
enum { DISABLE = 1 << 1, LATCH = 1 << 2, DATA_AND_CLOCK = 1 << 3 | 1 << 5 };
enum { DORD = 1 << 5, SPI_MODE = 3 << 2, SPE = 1 << 6, SPIF = 1 << 7, SPI2X = 1, U2X = 1 << 1 };

enum counted_from { FROM_NOW, FROM_LAST_ACTIVITY };

static elf_firmware_t image;
static avr_t *avr;
static avr_cycle_count_t last_activity;
static int latch_high, enabled, shifting;

static void require(int condition, const char *complaint)
{
    if (!condition) {
        printf("failed %s\n", complaint);
        exit(1);
    }
}

static void on_uart(avr_irq_t *irq, uint32_t byte, void *unused)
{
    int baud = CLOCK_HZ / (avr->data[UCSR0A] & U2X ? 8 : 16) / (avr->data[UBRR0L] + 1);
    require(abs(baud - BAUD) < BAUD * 0.025, "wrong baud rate");
    printf("sent %02x\n", byte);
    last_activity = avr->cycle;
}

static avr_cycle_count_t on_spi_done(avr_t *chip, avr_cycle_count_t when, void *unused)
{
    avr->data[SPSR] |= SPIF;
    shifting = 0;
    return 0;
}

/* In place of simavr's SPI, which takes 100 microseconds a byte whatever its clock is. This one takes eight
 * periods of that clock, and two cycles more to start and to raise its flag. */
static void on_spi(avr_t *chip, avr_io_addr_t address, uint8_t byte, void *unused)
{
    static const int dividers[] = {4, 16, 64, 128};
    int divider = dividers[avr->data[SPCR] & 3] >> (avr->data[SPSR] & SPI2X);
    require(avr->data[SPCR] & SPE, "SPI is off");
    require(!shifting, "SPI written while it was busy");
    avr->data[SPSR] &= ~SPIF;
    avr_cycle_timer_register(avr, 8 * divider + 2, on_spi_done, NULL);
    shifting = 1;
    require((avr->data[DDRB] & DATA_AND_CLOCK) == DATA_AND_CLOCK, "SPI pins are not outputs");
    require((avr->data[SPCR] & SPI_MODE) == 0, "wrong SPI mode");
    chain_shift(byte, avr->data[SPCR] & DORD);
    last_activity = avr->cycle;
}

static void on_spi_status(avr_t *chip, avr_io_addr_t address, uint8_t value, void *unused)
{
    avr->data[SPSR] = (avr->data[SPSR] & ~SPI2X) | (value & SPI2X); /* the other bits are read-only */
}

/* A pin that is not driven follows its resistor: /OE up, the latch down. */
static void watch_pins(void)
{
    int latch_now = avr->data[DDRB] & avr->data[PORTB] & LATCH;
    int enabled_now = avr->data[DDRB] & ~avr->data[PORTB] & DISABLE;
    int latching = latch_now && !latch_high;
    require(!(latching && shifting), "latched while shifting");
    if (latching)
        chain_latch();
    if (enabled_now && (latching || !enabled))
        chain_print(avr->cycle * 1000 / (CLOCK_HZ / 1000000));
    require(enabled_now || !enabled, "outputs disabled again");
    latch_high = latch_now;
    enabled = enabled_now;
}

static void watch_stack(void)
{
    unsigned pointer = avr->data[R_SPH] << 8 | avr->data[R_SPL];
    require(pointer >= RAM_START + image.datasize + image.bsssize + SPARE_RAM, "stack too deep");
}

static void run(avr_cycle_count_t cycles, enum counted_from from)
{
    avr_cycle_count_t start = last_activity = avr->cycle;
    while (avr->cycle < (from == FROM_NOW ? start : last_activity) + cycles) {
        int state = avr_run(avr);
        require(state != cpu_Done && state != cpu_Crashed, "crashed");
        require(avr->cycle < start + cycles + CLOCK_HZ, "never quiet");
        if (avr->data[TCCR1B] & WGM12) /* a slot may be long */
            last_activity = avr->cycle;
        watch_pins();
        watch_stack();
    }
}

static void skip_sleep(avr_t *sleeper, avr_cycle_count_t cycles) {}

static void reset(void)
{
    uint32_t flags = 0; /* no console echo, and no real-time pauses while the firmware polls */
    avr_reset(avr);
    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags);
    chain_power_up();
    latch_high = enabled = shifting = 0;
    run(CLOCK_HZ / 100, FROM_LAST_ACTIVITY);
}

int main(int count, char **arguments)
{
    require(count == 2 && elf_read_firmware(arguments[1], &image) == 0, "cannot read the image");
    avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr_load_firmware(avr, &image);
    avr->frequency = CLOCK_HZ;
    avr->sleep = skip_sleep;
    avr_irq_t *uart = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
    avr_irq_register_notify(uart + UART_IRQ_OUTPUT, on_uart, NULL);
    avr->io[AVR_DATA_TO_IO(SPDR)].w.c = on_spi;
    avr->io[AVR_DATA_TO_IO(SPDR)].r.c = NULL;
    avr->io[AVR_DATA_TO_IO(SPSR)].w.c = on_spi_status;

    unsigned word;
    while (scanf("%x", &word) == 1) {
        if (word == RESET) {
            reset();
        } else if (word & WAIT_MS) {
            run((avr_cycle_count_t)(word - WAIT_MS) * (CLOCK_HZ / 1000), FROM_NOW);
        } else if (word == RUN) {
            run(QUIET_CYCLES, FROM_LAST_ACTIVITY);
            printf("quiet\n");
            fflush(stdout);
        } else { /* at the line's rate, whether or not the firmware keeps up */
            avr_raise_irq(uart + UART_IRQ_INPUT, word);
            run(BYTE_CYCLES, FROM_NOW);
        }
    }
    return 0;
}
