import pytest

from hivjax import InputError
from hivjax.tomlfile import as_number, known_keys, read_toml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_any_encoding_and_line_ending(tmp_path, encoding, newline):
    path = tmp_path / "a.toml"
    path.write_bytes(f'name = "Côte"{newline}[t]{newline}x = 1{newline}'.encode(encoding))
    assert read_toml(path) == {"name": "Côte", "t": {"x": 1}}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"x = ", "not valid TOML"),
        ("x = “a”".encode(), "curly quotes"),
        (b"x = " + b"[" * 5000, "not valid TOML"),
        (b"#" * 1_000_001, "too large"),
        (b"PK\x03\x04\x00\x00\xff\xfe\x01zzzzzzzzzz", "not a text file"),
    ],
    ids=["cut", "quotes", "deep", "large", "binary"],
)
def test_unusable_files_are_named(tmp_path, content, message):
    (tmp_path / "a.toml").write_bytes(content)
    with pytest.raises(InputError, match=f"a.toml.*{message}"):
        read_toml(tmp_path / "a.toml")


def test_keys_and_numbers():
    assert known_keys({"Unit-Cost": 1}, ["unit_cost"]) == {"unit_cost": 1}
    assert as_number("30 %", "x") == 0.3
    for wrong in (True, "3", float("nan"), [1], 10**400):
        with pytest.raises(InputError, match="x must be"):
            as_number(wrong, "x")
