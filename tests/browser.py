"""A headless Chromium that a test can question while a page runs."""

import os
from contextlib import contextmanager

from selenium import webdriver
from support import tool


@contextmanager
def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = tool("chromium")
    flags = "--headless --disable-gpu --disable-quic --disable-background-networking"
    flags += " --disable-component-update --no-proxy-server --window-size=1200,1100"
    for flag in flags.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    # With the driver's path given, Selenium downloads nothing.
    with webdriver.Chrome(options, webdriver.ChromeService(tool("chromedriver"))) as browser:
        yield browser
