/* An ATmega328P image under simavr, wired as docs/firmware.md says. Usage: simavr IMAGE.elf */
#include <stdlib.h>

#include <simavr/avr_ioport.h>
#include <simavr/avr_spi.h>
#include <simavr/avr_uart.h>
#include <simavr/sim_avr.h>
#include <simavr/sim_elf.h>

#include "chain.h"

enum { CLOCK_HZ = 16000000, BAUD = 115200, BYTE_CYCLES = 10 * CLOCK_HZ / BAUD };
enum { QUIET_CYCLES = 20000 + 300 * CHAIN_BYTES }; /* longer than a digest takes */
enum { RAM_START = 0x100, SPARE_RAM = 128 }; /* bytes that the stack must leave above the variables */
enum { DDRB = 0x24, PORTB = 0x25, SPCR = 0x4C, UCSR0A = 0xC0, UBRR0L = 0xC4 };
enum { DISABLE = 1 << 1, LATCH = 1 << 2, DATA_AND_CLOCK = 1 << 3 | 1 << 5 };
enum { DORD = 1 << 5, SPI_MODE = 3 << 2, U2X = 1 << 1 };

enum counted_from { FROM_NOW, FROM_LAST_ACTIVITY };

static elf_firmware_t image;
static avr_t *avr;
static avr_cycle_count_t last_activity;
static int latch_high, enabled;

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

static void on_spi(avr_irq_t *irq, uint32_t byte, void *unused)
{
    require((avr->data[DDRB] & DATA_AND_CLOCK) == DATA_AND_CLOCK, "SPI pins are not outputs");
    require((avr->data[SPCR] & SPI_MODE) == 0, "wrong SPI mode");
    chain_shift(byte, avr->data[SPCR] & DORD);
    last_activity = avr->cycle;
}

/* A pin that is not driven follows its resistor: /OE up, the latch down. */
static void watch_pins(void)
{
    int latch_now = avr->data[DDRB] & avr->data[PORTB] & LATCH;
    int enabled_now = avr->data[DDRB] & ~avr->data[PORTB] & DISABLE;
    int latching = latch_now && !latch_high;
    if (latching)
        chain_latch();
    if (enabled_now && (latching || !enabled))
        chain_print();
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
        require(avr->cycle < start + CLOCK_HZ, "never quiet");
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
    latch_high = enabled = 0;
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
    avr_irq_register_notify(avr_io_getirq(avr, AVR_IOCTL_SPI_GETIRQ(0), SPI_IRQ_OUTPUT), on_spi, NULL);

    unsigned word;
    while (scanf("%x", &word) == 1) {
        if (word == RESET) {
            reset();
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
