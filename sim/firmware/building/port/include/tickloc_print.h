/* Arduino's String, Print and Serial. */
#ifndef TICKLOC_PRINT_H
#define TICKLOC_PRINT_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <string>
#include <type_traits>

#define BIN 2
#define OCT 8
#define DEC 10
#define HEX 16

class __FlashStringHelper;
#define F(text) (reinterpret_cast<const __FlashStringHelper *>(text))

class String {
    template <class Value> using IfWhole = std::enable_if_t<std::is_integral<Value>::value || std::is_enum<Value>::value>;

  public:
    String(const char *from = "") : text(from ? from : "") {}
    String(const __FlashStringHelper *from) : String(reinterpret_cast<const char *>(from)) {}
    explicit String(char letter) : text(1, letter) {}
    explicit String(double value, int decimals = 2);
    template <class Value, class = IfWhole<Value>> explicit String(Value value, int base = DEC) {
        bool is_negative = base == DEC && std::is_signed<Value>::value && (int64_t)value < 0;
        uint64_t size = is_negative ? 0 - (uint64_t)value : sizeof value > 4 ? (uint64_t)value : (uint32_t)value;
        text = (is_negative ? "-" : "") + digits(size, base);
    }

    const char *c_str() const { return text.c_str(); }
    unsigned length() const { return (unsigned)text.size(); }
    bool reserve(unsigned) { return true; }
    char charAt(unsigned at) const { return at < length() ? text[at] : '\0'; }
    char operator[](unsigned at) const { return charAt(at); }
    bool equals(const String &other) const { return text == other.text; }
    bool startsWith(const String &other) const { return indexOf(other) == 0; }
    int indexOf(const String &part, unsigned from = 0) const { return (int)text.find(part.text, from); }
    int indexOf(char letter, unsigned from = 0) const { return (int)text.find(letter, from); }
    String substring(unsigned from, unsigned end = ~0u) const;
    int32_t toInt() const { return atoi(c_str()); }
    float toFloat() const { return (float)atof(c_str()); }
    void remove(unsigned from, unsigned count = ~0u) { text.erase(from < length() ? from : length(), count); }
    void trim();
    void toCharArray(char *bytes, unsigned size, unsigned from = 0) const;
    void getBytes(uint8_t *bytes, unsigned size, unsigned from = 0) const { toCharArray((char *)bytes, size, from); }

    template <class Value> bool concat(const Value &value) { return text += String(value).text, true; }
    template <class Value> String &operator+=(const Value &value) { return concat(value), *this; }
    template <class Value> String operator+(const Value &value) const { return String(*this) += value; }
    friend String operator+(const char *start, const String &end) { return String(start) += end; }
    friend bool operator==(const String &one, const String &other) { return one.equals(other); }
    friend bool operator!=(const String &one, const String &other) { return !one.equals(other); }

  private:
    static std::string digits(unsigned long long value, int base);
    std::string text;
};

class Print;

class Printable {
  public:
    virtual size_t printTo(Print &to) const = 0;
};

class Print {
    template <class Value> using IfText = std::enable_if_t<!std::is_base_of<Printable, Value>::value>;

  public:
    virtual size_t write(uint8_t letter) = 0;
    virtual size_t write(const uint8_t *bytes, size_t size);
    size_t write(const char *bytes, size_t size) { return write((const uint8_t *)bytes, size); }
    size_t write(const char *text) { return write(text, strlen(text)); }
    size_t print(const Printable &thing) { return thing.printTo(*this); }
    template <class Value, class = IfText<Value>> size_t print(Value value) { return write(String(value).c_str()); }
    template <class Value> size_t print(Value value, int form) { return write(String(value, form).c_str()); }
    size_t println() { return write("\r\n"); }
    size_t println(const Printable &thing) { return end_line(print(thing)); }
    template <class Value, class = IfText<Value>> size_t println(Value value) { return end_line(print(value)); }
    template <class Value> size_t println(Value value, int form) { return end_line(print(value, form)); }
    size_t printf(const char *format, ...);

  private:
    size_t end_line(size_t printed) { return printed + println(); }
};

/* Nobody types at it. */
class Stream : public Print {
  public:
    int available() { return 0; }
    int read() { return -1; }
    int peek() { return -1; }
    String readStringUntil(char) { return ""; }
    void flush() {}
};

class HardwareSerial : public Stream {
  public:
    using Print::write;
    void begin(uint32_t, int = 0) {}
    void end() {}
    explicit operator bool() const { return true; }
    size_t write(uint8_t letter) override { return write(&letter, 1); }
    size_t write(const uint8_t *bytes, size_t size) override;
};
extern HardwareSerial Serial;

#endif
