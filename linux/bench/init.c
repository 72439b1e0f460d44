// SPDX-License-Identifier: GPL-2.0
/* The guest's only program: loads the benchmark's module, then ends the machine. It has no libc. */

enum { OPEN = 2, REBOOT = 169, FINIT_MODULE = 313 };
enum { MAGIC1 = 0xfee1dead, MAGIC2 = 0x28121969, RESTART = 0x01234567 };

static long call(long number, long a, long b, long c)
{
	asm volatile("syscall" : "+a"(number) : "D"(a), "S"(b), "d"(c) : "rcx", "r11", "memory");
	return number;
}

void _start(void)
{
	if (call(FINIT_MODULE, call(OPEN, (long)"/bench.ko", 0, 0), (long)"", 0) == 0)
		call(REBOOT, MAGIC1, MAGIC2, RESTART);
	/* Linux panics when init dies, and the panic is shown to the user. */
	__builtin_trap();
}
