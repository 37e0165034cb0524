"""The ports, and the headers of boards and operating systems that they stand in for."""

from collections.abc import Iterator
from pathlib import Path

PORT = Path(__file__).with_name("port")
_CORE = ("link.c", "processor.c", "idling.c", "tasks.c", "runtime.c")
SOURCES = {"deca": (*_CORE, "deca/port.c"), "arduino": (*_CORE, "arduino/board.cpp", "arduino/print.cpp")}

_FREERTOS = "FreeRTOS task timers semphr"
_ZEPHYR = "kernel sys/printk sys/util logging/log"
_HEADERS = {
    "deca": {
        "tickloc_deca.h": "port port_platform deca_spi deca_sleep sleep lcd compiler",
        "tickloc_freertos.h": _FREERTOS,
        "tickloc_zephyr.h": f"zephyr zephyr/zephyr misc/printk misc/util {_ZEPHYR} "
        + " ".join(f"zephyr/{name}" for name in _ZEPHYR.split()),
        "tickloc_nrf5.h": "sdk_config bsp boards nordic_common nrf nrf_delay nrf_gpio nrf_log nrf_uart nrf_drv_clock "
        "nrf_drv_spi nrf_drv_gpiote app_error app_uart app_util_platform uart",
    },
    "arduino": {
        "tickloc_arduino.h": "Arduino SPI EEPROM Print Printable WString Stream HardwareSerial pgmspace avr/pgmspace",
        "tickloc_freertos.h": " ".join(f"freertos/{name}" for name in _FREERTOS.split()),
    },
}


def headers(port: str) -> Iterator[tuple[str, str]]:
    """Each one's name and text."""
    for ours, names in _HEADERS[port].items():
        yield from ((f"{name}.h", f"#include <{ours}>\n") for name in names.split())
