# Builds the reference firmware; docs/firmware.md has the wiring. For example:
#   make flash-avr ROWS=16 COLUMNS=16 BITS=2 PORT=/dev/ttyACM0

ROWS = 16
COLUMNS = 16
BITS = 1
ACTIVE_LOW = 0
SERIAL_NUMBER = 1
BAUD = 115200
BURSTS = 1
BURST_SHIFT_HZ = 8000000
MIN_SLOT_US = 20
# Left empty, the AVR's table fills its spare RAM and the FPGA's has 14 slots.
SLOTS =
BUILD = build

AVR_HZ = 16000000
# An old Nano's boot loader wants 57600.
UPLOAD_BAUD = 115200
PORT =

FPGA_HZ = 12000000
FPGA = --hx1k --package tq144
PINS = verilog/icestick.pcf

# Debian's arduino-builder and arduino-core-avr. That core uses DECIMAL_DIG, which its avr-g++ lacks.
ARDUINO = -hardware /usr/share/arduino/hardware -hardware /usr/share/arduino-builder -tools /usr/bin \
	-prefs compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__
ARDUINO_BOARD = arduino:avr:uno

SETTINGS = ROWS COLUMNS BITS ACTIVE_LOW SERIAL_NUMBER BAUD BURSTS BURST_SHIFT_HZ MIN_SLOT_US $(if $(SLOTS),SLOTS)
DEFINES = $(foreach name,$(SETTINGS),-DIRS_$(name)=$($(name)))
PARAMETERS = $(foreach name,$(SETTINGS),-set $(name) $($(name))) -set CLOCK_HZ $(FPGA_HZ)
WARNINGS = -Wall -Wextra -Wpedantic -Wconversion -Wshadow -Werror

# Every target rebuilds, so that an image made with other settings is never flashed.
.PHONY: avr flash-avr sketch netlist fpga flash-fpga clean

avr:
	mkdir -p "$(BUILD)"
	avr-gcc -std=c99 -Os $(WARNINGS) -mmcu=atmega328p -DF_CPU=$(AVR_HZ)UL $(DEFINES) -Iirsctl_mcu \
		irsctl_mcu/irs_core.c atmega328p/main.c -o "$(BUILD)/atmega328p.elf"
	avr-objcopy -O ihex -j .text -j .data "$(BUILD)/atmega328p.elf" "$(BUILD)/atmega328p.hex"
	avr-size "$(BUILD)/atmega328p.elf"

flash-avr: avr
	$(if $(PORT),,$(error Say where the board is, as in: make flash-avr PORT=/dev/ttyACM0))
	avrdude -p atmega328p -c arduino -P "$(PORT)" -b $(UPLOAD_BAUD) -D -U "flash:w:$(BUILD)/atmega328p.hex:i"

sketch:
	mkdir -p "$(BUILD)/sketch"
	arduino-builder -compile $(ARDUINO) -fqbn $(ARDUINO_BOARD) -build-path "$$(cd "$(BUILD)/sketch" && pwd)" \
		-prefs "build.extra_flags=$(DEFINES)" irsctl_mcu/irsctl_mcu.ino

netlist:
	mkdir -p "$(BUILD)"
	yosys -q -o "$(BUILD)/irs_board.json" -l "$(BUILD)/yosys.log" \
		-p "read_verilog verilog/*.v; chparam $(PARAMETERS) irs_board; synth_ice40 -top irs_board; check -assert"
	grep -E '^ +SB_[A-Z0-9_]+ +[0-9]+$$' "$(BUILD)/yosys.log"

fpga: netlist
	nextpnr-ice40 -q $(FPGA) --pcf "$(PINS)" --freq $$(($(FPGA_HZ) / 1000))e-3 -l "$(BUILD)/nextpnr.log" \
		--json "$(BUILD)/irs_board.json" --asc "$(BUILD)/irs_board.asc"
	grep -E 'ICESTORM_(LC|RAM): +[0-9]+/|Max frequency' "$(BUILD)/nextpnr.log"
	icepack "$(BUILD)/irs_board.asc" "$(BUILD)/irs_board.bin"

flash-fpga: fpga
	iceprog "$(BUILD)/irs_board.bin"

clean:
	rm -rf "$(BUILD)/sketch" "$(BUILD)"/atmega328p.* "$(BUILD)"/irs_board.* "$(BUILD)/yosys.log" "$(BUILD)/nextpnr.log"
