import pytest

from sim.log import InputError, Site, read_site, write_site

TEXT = (
    'speed = 299702547.0\nreference = "A5"\n[anchors]\nA5 = [3.0, 8.0]\n"Tür 1" = [0, 0]\n[stamps]\nradio = "dw1000"\n'
)


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "site.toml").write_bytes(text.encode(encoding))
    return read_site(tmp_path / "site.toml")


def test_a_radio_fills_in_what_is_not_stated(tmp_path):
    site = read(tmp_path, TEXT + "counter_bits = 32\n[model]\nrobust = false\n")
    assert (site.stamps.tick_rate, site.stamps.counter_bits) == (63_897_600_000, 32)
    assert (site.model.wander, site.model.robust) == ("fit", False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encoding_and_letter_case_do_not_matter(tmp_path, encoding):
    shouted = TEXT.replace("speed", "Speed").replace("stamps", "STAMPS").replace("dw", "DW").replace("\n", "\r\n")
    assert read(tmp_path, shouted, encoding) == read(tmp_path, TEXT)


def test_a_site_comes_back_whole(tmp_path):
    site = Site(speed=1, reference=7, anchors={"a.b": (1, 2, 3)}, unknown={"z": (0, 2)}, nodes={7: {"delay": 1e-9}})
    write_site(site, tmp_path / "site.toml")
    assert dict(read_site(tmp_path / "site.toml")) == dict(site)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("speed", "sped", "unknown key 'sped'; did you mean 'speed'"),
        ("299702547.0", "299702547,0", "at line 1"),
        ("299702547.0", "nan", "speed: "),
        ('reference = "A5"', "", "reference: missing"),
        ("[0, 0]", "[0, 0, 0]", "anchors.Tür 1 has 3 coordinates"),
        ('"Tür 1"', "A5", "each name may appear only once"),
        ("speed", "format = 2\nspeed", "format: "),
    ],
)
def test_slips_name_the_key_and_the_mend(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"site.toml: .*{message}"):
        read(tmp_path, TEXT.replace(old, new))
