from onbeat.compiler.surround.step_graph import on_window as on_window  # TEMPORARY
from onbeat.compiler.surround.step_graph import whole_step as whole_step  # TEMPORARY
