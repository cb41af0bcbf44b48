# In your project: add_subdirectory(THIS_FOLDER), then target_link_libraries(YOUR_TARGET PRIVATE steps).
cmake_minimum_required(VERSION 3.13)
project(steps C)

option(STEPS_FROM_SOURCE "Compile steps.c, in place of the library that onbeat verified" OFF)

if(STEPS_FROM_SOURCE)
    add_library(steps STATIC "${CMAKE_CURRENT_LIST_DIR}/steps.c")
    target_compile_options(steps PRIVATE -O2 -fno-fast-math -fno-math-errno -mcpu=cortex-m4 -mthumb -mfpu=fpv4-sp-d16 -mfloat-abi=hard)
else()
    add_library(steps STATIC IMPORTED GLOBAL)
    set_target_properties(steps PROPERTIES IMPORTED_LOCATION "${CMAKE_CURRENT_LIST_DIR}/libsteps.a" IMPORTED_NO_SONAME ON)
endif()
set_target_properties(steps PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "${CMAKE_CURRENT_LIST_DIR}")
