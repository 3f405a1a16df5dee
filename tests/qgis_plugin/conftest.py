# Only QGIS can import it.
collect_ignore = ["qgis_driver.py"]
