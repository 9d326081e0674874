// irsctl firmware as an Arduino sketch. Set the shape in irs_config.h, then upload.
// The chain of 74HC595s takes its data from MOSI and its clock from SCK: D11 and D13 on an Uno or Nano.

#include <SPI.h>

#include "irs_core.h"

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

void setup() {
  // The registers power up holding anything, so /OE must not dip before zeros are latched.
  pinMode(DISABLE_PIN, INPUT_PULLUP);
  digitalWrite(DISABLE_PIN, HIGH);
  pinMode(DISABLE_PIN, OUTPUT);
  pinMode(LATCH_PIN, OUTPUT);  // before SPI.begin(), which would otherwise raise it
  SPI.begin();
  SPI.beginTransaction(SPISettings(SHIFT_CLOCK_HZ, LSBFIRST, SPI_MODE0));
  Serial.begin(IRS_BAUD);
  irs_start(&board);
}

void loop() {
  if (Serial.available() > 0) {
    irs_receive(&board, Serial.read());
  }
}
