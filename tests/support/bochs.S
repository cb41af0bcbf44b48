# A ROM that enters 64-bit mode with AVX-512 on, steps over the job that bochs.py laid in RAM, and writes
# the results to Bochs's console.
        .intel_syntax noprefix
        .set ROM, 0xf0000
        .set TABLES, 0xff00000
        .set JOB, TABLES + 0x2000
        .set RESET, JOB; .set STEP, JOB + 8; .set ROWS, JOB + 16; .set COUNT, JOB + 24
        .set ROW_BYTES, JOB + 32; .set OUTPUT_BYTES, JOB + 40; .set STATE, JOB + 48; .set OUTPUT, JOB + 56
        .set CONSOLE, 0xe9

        .code16
start:  mov eax, TABLES
        mov cr3, eax
        mov eax, 0x40620                        # XSAVE, SSE and PAE
        mov cr4, eax
        mov ecx, 0xc0000080
        rdmsr
        or eax, 0x100                           # long mode
        wrmsr
        lgdt cs:[segments - start]
        mov eax, 0x80000023                     # paging and protection
        mov cr0, eax
        .byte 0x66, 0xea                        # a far jump to the 64-bit segment
        .long ROM + wide - start
        .word 8

        .code64
wide:   xor ecx, ecx
        xor edx, edx
        mov eax, 0xe7                           # the registers of AVX-512
        xsetbv
        # Bochs loads a file in one piece but places pages at their first use, so they are used in order.
        mov esi, TABLES
touch:  mov al, [rsi]
        add rsi, 4096
        cmp rsi, [STATE]
        jb touch
        mov esp, TABLES
        mov rdi, [STATE]
        call [RESET]
        mov rbx, [ROWS]
        mov rbp, [COUNT]
next:   mov rdi, [STATE]
        mov rsi, rbx
        mov rdx, [OUTPUT]
        call [STEP]
        mov rsi, [OUTPUT]
        mov rcx, [OUTPUT_BYTES]
        mov [rsi + rcx], eax                    # the flags follow the outputs
        add rcx, 4
        mov dx, CONSOLE
        rep outsb
        add rbx, [ROW_BYTES]
        dec rbp
        jnz next
        lea rsi, [rip + off]
        mov ecx, 8
        mov dx, 0x8900
        rep outsb
off:    .ascii "Shutdown"

table:  .quad 0, 0x00209b0000000000
segments:
        .word 15
        .long ROM + table - start

        .org 0xfff0
        .code16
        .byte 0xea                              # where the CPU starts: a far jump to the ROM's first byte
        .word 0, ROM >> 4
        .org 0x10000
