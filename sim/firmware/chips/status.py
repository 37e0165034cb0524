"""The bits of SYS_STATUS that both chips have in the same places, under the DW1000's names."""

IRQS = 1 << 0
CPLOCK = 1 << 1
AAT = 1 << 3
# The frame has begun; its preamble, its header and all of it have been sent.
TXFRB, TXPRS, TXPHS, TXFRS = (1 << bit for bit in range(4, 8))
# A preamble and an SFD were detected, the stamp is ready, and a header was read or was bad.
RXPRD, RXSFDD, LDEDONE, RXPHD, RXPHE = (1 << bit for bit in range(8, 13))
# A frame is ready, and its checksum is good or bad; the decoder lost it; the frame wait timed out.
RXDFR, RXFCG, RXFCE, RXRFSL, RXRFTO = (1 << bit for bit in range(13, 18))
RXOVRR, RXPTO = 1 << 20, 1 << 21
SLP2INIT = 1 << 23
RXSFDTO, HPDWARN = 1 << 26, 1 << 27
AFFREJ = 1 << 29

SENT = TXFRB | TXPRS | TXPHS | TXFRS
DETECTED = RXPRD | RXSFDD
HEARD = DETECTED | LDEDONE | RXPHD | RXDFR
RECEIVER_EVENTS = HEARD | RXFCG | RXPHE | RXFCE | RXRFSL | RXRFTO | RXPTO | RXSFDTO
# Hardware sets these while a frame is under way, and the model at its end.
MID_FRAME = TXFRB | TXPRS | TXPHS | DETECTED | RXPHD

# The events that the chips count, in the order of their counters.
COUNTED = (RXPHE, RXRFSL, RXFCG, RXFCE, AFFREJ, RXOVRR, RXSFDTO, RXPTO, RXRFTO, TXFRS, HPDWARN)
