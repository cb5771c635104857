"""A virtual RTL-SDR and a virtual USRP, which SoapySDR reaches through SoapyRemote's protocol.

`wire`, `packets` and `session` hold the protocol. `rtlsdr` and `usrp` imitate SoapySDR's modules
for the two radios, and `streams` moves samples between the protocol and the simulator.
"""
