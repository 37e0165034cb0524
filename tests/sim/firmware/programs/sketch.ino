// Talks to the chip byte by byte, as Arduino libraries do.
#include <SPI.h>

const uint8_t RESET_PIN = 9, IRQ_PIN = 2, BUTTON = 3;
#ifdef TICKLOC_DW3000
const uint16_t DEV_ID = 0x4000, PANADR = 0x4030, MASK = 0x40F0, RX_BUFFER = 0x6400;
#else
const uint16_t DEV_ID = 0x4000, PANADR = 0x4300, MASK = 0x4E00, RX_BUFFER = 0x5100;
#endif
volatile bool hasFrame;
unsigned long lastPrinted;

void setup() {
  Serial.begin(115200);
  pinMode(SS, OUTPUT);
  digitalWrite(SS, HIGH);
  Serial.println(transact(DEV_ID, 0), HEX);

  transact(0x8000 | PANADR, 1);
  pinMode(RESET_PIN, OUTPUT);
  digitalWrite(RESET_PIN, LOW);
  delay(2);
  pinMode(RESET_PIN, INPUT);
  Serial.println(transact(PANADR, 0), HEX);

  Serial.print(-3L);
  Serial.print(F(" "));
  Serial.print(2.5f);
  Serial.print(" " + String(0.125, 3) + ' ');
  Serial.print('x');
  Serial.printf(" %x=%lu ", 255, 255UL);
  Serial.println((byte)sizeof lastPrinted);

  transact(0x8000 | MASK, 0x4000);
  attachInterrupt(digitalPinToInterrupt(BUTTON), setup, FALLING);
  attachInterrupt(digitalPinToInterrupt(IRQ_PIN), onFrame, RISING);
#ifdef TICKLOC_DW3000
  transact(0xCC08, 129);  // The SFD time-out.
  digitalWrite(SS, LOW);
  SPI.transfer(0x85);
  digitalWrite(SS, HIGH);
#else
  transact(0xCD00, 0x100);
#endif
}

void loop() {
  if (hasFrame) {
    hasFrame = false;
    Serial.println(String((byte)transact(RX_BUFFER, 0), HEX) + " at " + millis() + " ms");
  }
  if (!lastPrinted && millis() - lastPrinted >= 100) {
    Serial.println(String(lastPrinted = millis()) + " ms");
  }
}

void onFrame() { hasFrame = digitalRead(IRQ_PIN); }

uint32_t transact(uint16_t header, uint32_t value) {
  SPI.beginTransaction(SPISettings(16000000L, MSBFIRST, SPI_MODE0));
  digitalWrite(SS, LOW);
  SPI.transfer(highByte(header));
  SPI.transfer(lowByte(header));
  SPI.transfer(&value, sizeof value);
  digitalWrite(SS, HIGH);
  SPI.endTransaction();
  return value;
}
