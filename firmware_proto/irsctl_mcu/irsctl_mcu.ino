// irsctl firmware as an Arduino sketch. Set the shape in irs_config.h, then upload.
// The chain of 74HC595s takes its data from MOSI and its clock from SCK: D11 and D13 on an Uno or Nano.

#include <SPI.h>

#include "irs_core.h"

// Bursts use the registers of an Uno or Nano. Any other Arduino tells the host that it plays none.
#if IRS_PLAYS_BURSTS && defined(__AVR_ATmega328P__)
#define PLAYS_BURSTS
#include "irs_avr_burst.h"
#endif

const uint8_t LATCH_PIN = 10;   // RCLK
const uint8_t DISABLE_PIN = 9;  // /OE, which needs a 10 k pull-up
const uint32_t SHIFT_CLOCK_HZ = 1000000;

static irs_board board;

void irs_port_send(uint8_t byte) {
  Serial.write(byte);
}

void irs_port_shift(uint8_t byte) {
  SPI.transfer(byte);
}

void irs_port_latch() {
  digitalWrite(LATCH_PIN, HIGH);
  delayMicroseconds(1);
  digitalWrite(LATCH_PIN, LOW);
  digitalWrite(DISABLE_PIN, LOW);
}

#ifdef PLAYS_BURSTS
IRS_INLINE uint8_t byte_waiting() {
  return Serial.available() > 0;
}

static volatile uint8_t *latch_toggle;  // writing a one to a PIN register inverts that output
static uint8_t latch_bit;

IRS_INLINE void pulse_latch() {
  *latch_toggle = latch_bit;
  *latch_toggle = latch_bit;
}

// Interrupts would delay the latch, so the reply is sent first and millis() stands still meanwhile.
static void __attribute__((noinline)) play_burst() {
  latch_toggle = portInputRegister(digitalPinToPort(LATCH_PIN));
  latch_bit = digitalPinToBitMask(LATCH_PIN);
  Serial.flush();
  uint8_t clock_interrupts = TIMSK0;
  TIMSK0 = 0;
  irs_avr_play_burst(&board, pulse_latch, byte_waiting);
  TIMSK0 = clock_interrupts;
}
#endif

void setup() {
  // The registers power up holding anything, so /OE must not dip before zeros are latched.
  pinMode(DISABLE_PIN, INPUT_PULLUP);
  digitalWrite(DISABLE_PIN, HIGH);
  pinMode(DISABLE_PIN, OUTPUT);
  pinMode(LATCH_PIN, OUTPUT);  // before SPI.begin(), which would otherwise raise it
  SPI.begin();
  SPI.beginTransaction(SPISettings(SHIFT_CLOCK_HZ, LSBFIRST, SPI_MODE0));
#ifdef PLAYS_BURSTS
  noInterrupts();
  uint32_t shortest_slot_us = irs_avr_shortest_slot_us();
  interrupts();
#endif
  Serial.begin(IRS_BAUD);
  irs_start(&board);
#ifdef PLAYS_BURSTS
  irs_offer_bursts(&board, shortest_slot_us);
#endif
}

void loop() {
  if (Serial.available() > 0) {
    irs_receive(&board, Serial.read());
  }
#ifdef PLAYS_BURSTS
  if (board.burst_slots > 0) {
    play_burst();
  }
#endif
}
