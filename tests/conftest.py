import signal


def pytest_configure():
    """A shell starts a background job with Ctrl-C ignored, and several tests press it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_modifyitems(items):
    """The installs take a minute: started last, they would leave the other core idle."""
    items.sort(key=lambda item: item.path.parent.name != "shipping")
