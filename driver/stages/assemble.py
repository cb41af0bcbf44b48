from onbeat.driver.describe import describe as describe  # TEMPORARY
