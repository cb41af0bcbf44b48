from onbeat.compiler.surround.ports import find_interface as find_interface  # TEMPORARY
