/* The C core on the host, where the sanitisers can watch it. */
#include "irs_core.h"
#if IRS_PLAYS_BURSTS
#include "irs_cycle.h"
#endif

#define CHAIN_BYTES IRS_PATTERN_BYTES
#include "chain.h"

static unsigned long long now_ns;

void irs_port_send(uint8_t byte)
{
    printf("sent %02x\n", byte);
}

void irs_port_shift(uint8_t byte)
{
    chain_shift(byte, 1);
}

void irs_port_latch(void)
{
    chain_latch();
    chain_print(now_ns);
}

/* Time passes only when a test waits, and then a burst runs to its end. */
static void play_burst(irs_board *board)
{
#if IRS_PLAYS_BURSTS
    irs_cycle cycle = {0, 0, 0};
    for (uint32_t slot = 0; slot < board->burst_slots; slot++) {
        irs_shift_slot(&cycle, irs_port_shift);
        irs_port_latch();
        now_ns += 1000u * board->burst_slot_us;
    }
#endif
    irs_end_burst(board);
}

int main(void)
{
    static irs_board board;
    unsigned word;
    while (scanf("%x", &word) == 1) {
        if (word == RESET) {
            memset(&board, 0xA5, sizeof board);
            chain_power_up();
            irs_start(&board);
            irs_offer_bursts(&board, 1);
        } else if (word & WAIT_MS) {
            play_burst(&board);
        } else if (word == RUN) {
            printf("quiet\n");
            fflush(stdout);
        } else {
            irs_receive(&board, (uint8_t)word);
        }
    }
    return 0;
}
