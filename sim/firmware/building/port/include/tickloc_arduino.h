/* Stands in for Arduino.h, SPI.h and EEPROM.h. */
#ifndef TICKLOC_ARDUINO_H
#define TICKLOC_ARDUINO_H

#include <ctype.h>
#include <inttypes.h>
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tickloc.h"

typedef uint8_t byte;
typedef uint16_t word;
typedef bool boolean;

#define LOW 0
#define HIGH 1
#define INPUT 0
#define OUTPUT 1
#define INPUT_PULLUP 2
#define INPUT_PULLDOWN 3
#define CHANGE 4
#define FALLING 2
#define RISING 3
#define LSBFIRST 0
#define MSBFIRST 1
#define SPI_MODE0 0
#define PI 3.14159265358979323846
#define TWO_PI (2 * PI)
#define HALF_PI (PI / 2)
#define DEG_TO_RAD (PI / 180)
#define RAD_TO_DEG (180 / PI)
#define LED_BUILTIN 13
static const uint8_t SS = 10, MOSI = 11, MISO = 12, SCK = 13, A0 = 14, A1 = 15, A2 = 16, A3 = 17;

#define PROGMEM
#define IRAM_ATTR
#define ICACHE_RAM_ATTR
#define PSTR(text) (text)
#define pgm_read_byte(address) (*(const uint8_t *)(address))
#define bit(place) (1u << (place))
#define bitRead(value, place) (((value) >> (place)) & 1)
#define bitSet(value, place) ((value) |= 1u << (place))
#define bitClear(value, place) ((value) &= ~(1u << (place)))
#define bitWrite(value, place, is_set) ((is_set) ? bitSet(value, place) : bitClear(value, place))
#define lowByte(value) ((uint8_t)(value))
#define highByte(value) ((uint8_t)((value) >> 8))
#define constrain(value, low, high) ((value) < (low) ? (low) : (value) > (high) ? (high) : (value))
#define sq(value) ((value) * (value))
#define radians(angle) ((angle) * DEG_TO_RAD)
#define degrees(angle) ((angle) * RAD_TO_DEG)
#define digitalPinToInterrupt(pin) (pin)
#define interrupts() ((void)tickloc_enable_interrupt(1))
#define noInterrupts() ((void)tickloc_enable_interrupt(0))

#ifdef __cplusplus
extern "C" {
#endif

void setup(void);
void loop(void);
uint32_t millis(void);
uint32_t micros(void);
void delay(uint32_t milliseconds);
void delayMicroseconds(uint32_t microseconds);
void yield(void);
void pinMode(uint8_t pin, uint8_t mode);
void digitalWrite(uint8_t pin, uint8_t level);
int digitalRead(uint8_t pin);
int analogRead(uint8_t pin);
void attachInterrupt(uint8_t pin, void (*handler)(void), int mode);
void detachInterrupt(uint8_t pin);
char *dtostrf(double value, int width, unsigned decimals, char *text);

#ifdef __cplusplus
}

#include "tickloc_print.h"

template <class One, class Other> constexpr auto min(One one, Other other) { return other < one ? other : one; }
template <class One, class Other> constexpr auto max(One one, Other other) { return one < other ? other : one; }

inline void randomSeed(uint32_t seed) { srandom(seed); }
inline int32_t random(int32_t end) { return end > 0 ? (int32_t)(random() % end) : 0; }
inline int32_t random(int32_t first, int32_t end) { return first + random(end - first); }

inline int32_t map(int32_t value, int32_t from_low, int32_t from_high, int32_t low, int32_t high) {
    return (value - from_low) * (high - low) / (from_high - from_low) + low;
}

struct SPISettings {
    constexpr SPISettings(uint32_t rate = 4000000, uint8_t = MSBFIRST, uint8_t = SPI_MODE0) : _clock(rate) {}
    uint32_t _clock;
};

/* The chip is the one device on the bus. */
class SPIClass {
  public:
    void begin(int = 0, int = 0, int = 0, int = 0) {}
    void end() {}
    void usingInterrupt(int) {}
    void setBitOrder(uint8_t) {}
    void setDataMode(uint8_t) {}
    void setFrequency(uint32_t rate) { tickloc_spi_rate(rate); }
    void beginTransaction(const SPISettings &settings) { setFrequency(settings._clock); }
    void endTransaction() {}
    uint8_t transfer(uint8_t sent);
    void transfer(void *bytes, size_t size);
};
extern SPIClass SPI;

/* It starts erased in every run, and after a restart. */
class EEPROMClass {
  public:
    EEPROMClass() { memset(bytes, 0xFF, sizeof bytes); }
    bool begin(size_t = 0) { return true; }
    bool commit() { return true; }
    void end() {}
    size_t length() const { return sizeof bytes; }
    uint8_t read(int at) const { return bytes[at]; }
    void write(int at, uint8_t value) { bytes[at] = value; }
    void update(int at, uint8_t value) { write(at, value); }
    template <class Value> Value &get(int at, Value &value) { return *(Value *)memcpy(&value, bytes + at, sizeof value); }
    template <class Value> void put(int at, const Value &value) { memcpy(bytes + at, &value, sizeof value); }

  private:
    uint8_t bytes[1024];
};
extern EEPROMClass EEPROM;

#endif

#ifdef ESP32
#include "tickloc_freertos.h"
#define portMUX_INITIALIZER_UNLOCKED 0
#define portENTER_CRITICAL taskENTER_CRITICAL
#define portEXIT_CRITICAL taskEXIT_CRITICAL
typedef int portMUX_TYPE;
#endif
#endif
