# In your project: add_subdirectory(THIS_FOLDER), then target_link_libraries(YOUR_TARGET PRIVATE cycles).
cmake_minimum_required(VERSION 3.13)
project(cycles C)

option(CYCLES_FROM_SOURCE "Compile cycles.c, in place of the library that onbeat verified" OFF)

if(CYCLES_FROM_SOURCE)
    add_library(cycles STATIC "${CMAKE_CURRENT_LIST_DIR}/cycles.c")
    target_compile_options(cycles PRIVATE -O2 -fno-fast-math -fno-math-errno )
else()
    add_library(cycles SHARED IMPORTED GLOBAL)
    set_target_properties(cycles PROPERTIES IMPORTED_LOCATION "${CMAKE_CURRENT_LIST_DIR}/libcycles.so" IMPORTED_NO_SONAME ON)
endif()
set_target_properties(cycles PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "${CMAKE_CURRENT_LIST_DIR}")
