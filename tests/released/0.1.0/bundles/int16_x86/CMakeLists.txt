# In your project: add_subdirectory(THIS_FOLDER), then target_link_libraries(YOUR_TARGET PRIVATE knee).
cmake_minimum_required(VERSION 3.13)
project(knee C)

option(KNEE_FROM_SOURCE "Compile knee.c, in place of the library that onbeat verified" OFF)

if(KNEE_FROM_SOURCE)
    add_library(knee STATIC "${CMAKE_CURRENT_LIST_DIR}/knee.c")
    target_compile_options(knee PRIVATE -O2 -fno-fast-math -fno-math-errno )
else()
    add_library(knee SHARED IMPORTED GLOBAL)
    set_target_properties(knee PROPERTIES IMPORTED_LOCATION "${CMAKE_CURRENT_LIST_DIR}/libknee.so" IMPORTED_NO_SONAME ON)
endif()
set_target_properties(knee PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "${CMAKE_CURRENT_LIST_DIR}")
