// The C library and unwinder symbols that compiled code needs on this target. In Rust, the compiler
// would turn these loops back into calls to themselves.

.macro function name
    .global \name
    .type \name, @function
\name:
.endm

.pushsection .text.runtime, "ax"

function memmove
    mov rax, rdi
    sub rax, rsi
    cmp rax, rdx
    jae memcpy // copying upwards overwrites nothing that is still to be read
    mov rax, rdi
1:  mov cl, [rsi + rdx - 1]
    mov [rdi + rdx - 1], cl
    dec rdx
    jnz 1b
    ret

function memcpy
    mov rax, rdi
    mov rcx, rdx
    shr rcx, 3
    rep movsq
    mov ecx, edx
    and ecx, 7
    rep movsb
    ret

function memset
    mov r8, rdi
    movzx eax, sil
    movabs rcx, 0x0101010101010101
    imul rax, rcx
    mov rcx, rdx
    shr rcx, 3
    rep stosq
    mov ecx, edx
    and ecx, 7
    rep stosb
    mov rax, r8
    ret

function memcmp
function bcmp
    xor eax, eax
    xor ecx, ecx
1:  cmp rcx, rdx
    je 2f
    movzx eax, byte ptr [rdi + rcx]
    movzx r8d, byte ptr [rsi + rcx]
    inc rcx
    sub eax, r8d
    jz 1b
2:  ret

function strlen
    mov rax, -1
1:  inc rax
    cmp byte ptr [rdi + rax], 0
    jne 1b
    ret

// The precompiled `alloc` names these, but a panic here never unwinds.
function rust_eh_personality
function _Unwind_Resume
    ud2

.popsection
