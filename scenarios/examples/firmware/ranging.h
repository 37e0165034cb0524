/* Double-sided two-way ranging: a tag's poll, an anchor's response, and the tag's final with its three stamps. */
#ifndef RANGING_H
#define RANGING_H

enum { POLL = 0x31, RESPONSE = 0x32, FINAL = 0x33 };

/* A scenario can change these under [options]. */
#define ANCHORS ((int)tickloc_option("anchors", 4))
#define PERIOD_MS ((unsigned)tickloc_option("period_ms", 250))
#define REPLY_US tickloc_option("reply_us", 600)
#define TIMEOUT_US ((unsigned)REPLY_US + 400)

#endif
