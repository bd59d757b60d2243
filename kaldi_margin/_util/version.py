"""The package's version. It rises with each release."""

VERSION = "0.2.0"
