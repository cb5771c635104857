"""The driver for radios that SoapySDR reaches: any receiver, and USRPs as transmitters."""
