/* QEMU's MPS2 boards have 4 MiB at address 0 and at 0x20000000. Constants go into a further 16 MiB. */
ENTRY(start)
SECTIONS {
    .text 0 : { KEEP(*(.vectors)) *(.text .text.*) }
    .bss 0x20000000 : { zeros_start = .; *(.bss .bss.* COMMON) . = ALIGN(4); zeros_end = .; }
    .rodata 0x21000000 : { *(.rodata .rodata.*  ) }
    stack_top = 0x20400000;
    /DISCARD/ : { *(.ARM.exidx .ARM.exidx.* .ARM.extab .ARM.extab.*) }
}
