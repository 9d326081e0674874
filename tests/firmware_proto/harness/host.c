/* The C core on the host, where the sanitisers can watch it. */
#include "irs_core.h"

#define CHAIN_BYTES IRS_PATTERN_BYTES
#include "chain.h"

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
    chain_print();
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
        } else if (word == RUN) {
            printf("quiet\n");
            fflush(stdout);
        } else {
            irs_receive(&board, (uint8_t)word);
        }
    }
    return 0;
}
