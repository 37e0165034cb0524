#include <stdarg.h>

#include "tickloc_arduino.h"

HardwareSerial Serial;

String::String(double value, int decimals) {
    char bytes[400];
    snprintf(bytes, sizeof bytes, "%.*f", decimals, value);
    text = bytes;
}

std::string String::digits(unsigned long long value, int base) {
    uint64_t radix = (uint64_t)constrain(base, BIN, HEX);
    return (value >= radix ? digits(value / radix, base) : "") + "0123456789ABCDEF"[value % radix];
}

String String::substring(unsigned from, unsigned end) const {
    return from < min(end, length()) ? text.substr(from, end - from).c_str() : "";
}

void String::trim() {
    text.erase(text.find_last_not_of(" \t\r\n") + 1);
    text.erase(0, text.find_first_not_of(" \t\r\n"));
}

void String::toCharArray(char *bytes, unsigned size, unsigned from) const {
    snprintf(bytes, size, "%s", substring(from).c_str());
}

size_t Print::write(const uint8_t *bytes, size_t size) {
    for (size_t at = 0; at < size; at++) {
        write(bytes[at]);
    }
    return size;
}

size_t Print::printf(const char *format, ...) {
    va_list arguments;
    char *text;
    va_start(arguments, format);
    int size = vasprintf(&text, format, arguments);
    va_end(arguments);
    if (size < 0) {
        return 0;
    }
    write(text, (size_t)size);
    free(text);
    return (size_t)size;
}

size_t HardwareSerial::write(const uint8_t *bytes, size_t size) { return fwrite(bytes, 1, size, stdout); }

char *dtostrf(double value, int width, unsigned decimals, char *text) {
    sprintf(text, "%*.*f", width, (int)decimals, value);
    return text;
}
