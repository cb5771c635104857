import pytest
from hypothesis import given
from hypothesis import strategies as st

from testbed.errors import InputError
from testbed.radio.uri import check_uri


@pytest.mark.parametrize(
    ("text", "uri"),
    [
        ("usb:1.4.5", "usb:1.4.5"),
        (" USB: 001.004.5 ", "usb:1.4.5"),
        ("usb:1.4", "usb:1.4"),
        ("ip:127.0.0.1:30431", "ip:127.0.0.1:30431"),
        ("IP:Bench-3.Example", "ip:bench-3.example"),
        ("ip:[0:0::1]:0080", "ip:[::1]:80"),
        ("ip:[::1]", "ip:::1"),
        ("serial:104400b83991", "serial:104400b83991"),
        (" driver:lab.radios:B200:serial=31A ", "driver:lab.radios:B200:serial=31A"),
    ],
)
def test_a_uri_has_one_spelling(text, uri):
    assert check_uri(text) == uri


@pytest.mark.parametrize(
    "text",
    [
        *("", " ", "ip", "ip:", "ip: ", "ip::30431", "ip:[]", "ip:a b", "ip:a\0b", "ip://a"),
        *("ip:a:0", "ip:a:65536", "ip:a:", "ip:10.0.2", "ip:10.0.0.256", "ip:10.0.0.010"),
        *("driver:", "driver:mine:Radio", "driver:mine:Radio:", "driver:../mine:Radio:1"),
        *("usb:", "usb:1", "usb:1.", "usb:1.4.5.6", "usb:1.999.5", "usb:*"),
        *("serial:", "serial:/dev/ttyUSB0,115200", "local:", "xml:a.xml", "10.0.0.1"),
    ],
)
def test_text_that_names_no_single_radio_is_refused(text):
    with pytest.raises(InputError, match="does not name"):
        check_uri(text)


@given(st.sampled_from(["", "ip:", "usb:", "serial:"]), st.text("01af.:[]% -\n\0ü", max_size=12))
def test_an_accepted_uri_has_an_address_and_is_stable(scheme, rest):
    try:
        uri = check_uri(scheme + rest)
    except InputError:
        return
    assert uri.partition(":")[2]
    assert uri.isascii()
    assert uri.isprintable()
    assert check_uri(uri) == uri
