"""Where the virtual radios listen, and the URIs by which they are reached."""

HOST = "127.0.0.1"
# With `remote=`, SoapyRemote's client dials that address and searches for no other server.
_SOAPY = "soapy:driver=remote,remote=tcp://{host}:{port}"
_URIS = {
    "pluto": "ip:{host}:{port}",
    "rtlsdr": f"{_SOAPY},remote:driver=rtlsdr",
    "usrp": f"{_SOAPY},remote:driver=uhd,remote:type=b200",
}


def virtual_uri(make: str, port: int) -> str:
    """Give the URI of the virtual radio on a TCP port. `make` is a value of `simulate_as`."""
    return _URIS[make].format(host=HOST, port=port)
