def pytest_collection_modifyitems(items):
    """The installs take a minute: started last, they would leave the other core idle."""
    items.sort(key=lambda item: item.path.parent.name != "shipping")
