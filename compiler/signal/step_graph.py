from onbeat.compiler.surround.step_graph import on_window as on_window  # TEMPORARY
