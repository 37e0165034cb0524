/* In a program a constant that ends in L has 32 bits, so those of 64 must end in LL. */
#include_next <stdint.h>

#undef INT64_C
#undef UINT64_C
#define INT64_C(value) value##LL
#define UINT64_C(value) value##ULL
