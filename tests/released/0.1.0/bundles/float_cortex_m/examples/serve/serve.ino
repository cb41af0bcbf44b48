// Upload this, then run: onbeat verify BUNDLE --on serial:PORT
#include <knee_serve.h>

static int read_byte() { return Serial.read(); }

static void write_byte(uint8_t value) {
  Serial.write(value);
  if (value == OBS_END) Serial.flush();
}

void setup() { Serial.begin(115200); }

void loop() { knee_serve(read_byte, write_byte); }
