"""Headless Chromium, used as a person would use it."""

import io
import os
import re
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver import ActionChains
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.ui import Select, WebDriverWait

LAPTOP, PHONE = (1366, 768), (390, 844)
FLAGS = "headless disable-quic no-first-run disable-background-networking disable-component-update"
FLAGS += " disable-sync use-angle=swiftshader enable-unsafe-swiftshader"


@contextmanager
def chromium(*flags):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (program and (driver := shutil.which("chromedriver"))):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    for flag in [*FLAGS.split(), *flags, *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


class Page:
    def __init__(self, browser, folder, size=LAPTOP):
        self.browser = browser
        metrics = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": False}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        browser.get(Path(folder, "report.html").resolve().as_uri())
        self.settle()

    def __getitem__(self, selector):
        return self.browser.find_element("css selector", selector)

    def wait(self, condition):
        return WebDriverWait(self.browser, 30, 0.05).until(lambda _: condition())

    def settle(self):
        self.browser.execute_async_script("setTimeout(arguments[0], 150)")
        self.wait(lambda: self["#picture"].get_attribute("aria-busy") != "true")

    def errors(self):
        return [entry["message"] for entry in self.browser.get_log("browser")]

    def pixels(self, selector="#picture"):
        image = Image.open(io.BytesIO(self[selector].screenshot_as_png))
        return np.asarray(image.convert("RGB"), int)

    def _mouse(self, selector, x=0.5, y=0.5):
        """At these shares of the element, from its lower left."""
        size = (element := self[selector]).size
        offset = round((x - 0.5) * size["width"]), round((0.5 - y) * size["height"])
        return ActionChains(self.browser, 20).move_to_element_with_offset(element, *offset)

    def click(self, selector, *place):
        self._mouse(selector, *place).pause(0.1).click().perform()
        self.settle()

    def drag(self, selector, right, up=0):
        mouse = self._mouse(selector).click_and_hold()
        for _ in range(5):
            mouse.move_by_offset(right // 5, -up // 5).pause(0.03)
        mouse.release().perform()
        self.settle()

    def scroll(self, selector, down):
        origin = ScrollOrigin.from_element(self[selector])
        ActionChains(self.browser).scroll_from_origin(origin, 0, down).pause(0.3).perform()
        self.settle()

    def choose(self, selector, text):
        Select(self[selector]).select_by_visible_text(text)
        self.settle()

    def point(self, selector, *place):
        """The numbers that appear there: the value, and then its coordinates."""
        self._mouse(selector, *place).pause(0.2).move_by_offset(1, 0).pause(0.3).perform()
        label = self.wait(lambda: self["#picture .hovertext"]).get_attribute("textContent")
        return [float(x) for x in re.findall(r"-?[\d.]+(?:e-?\d+)?", label.replace("−", "-"))]

    def look_away(self):
        self._mouse("h1").pause(0.3).perform()
