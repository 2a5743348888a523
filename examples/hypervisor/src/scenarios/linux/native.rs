//! The same boot with no hypervisor, to compare with. It never returns.

use core::arch::asm;

use anyhow::Result;
use harness::scenario::Machine;
use rootmode::prelude::*;
use rootmode::vmx::instructions;

pub fn run(machine: &mut Machine) -> Result<()> {
    let entry = super::load(&machine.boot, machine.root.cpu().tsc())?;
    let (cs, gdtr) = (entry.state.cs.selector, entry.state.gdtr);
    let gdtr = x86::dtables::DescriptorTablePointer {
        limit: gdtr.limit,
        base: gdtr.base.as_u64() as *const u64,
    };
    // SAFETY: no code of the host's runs after this. Memory is mapped to itself, so it stays in place
    // when paging goes off, and the loader's GDT has both segments.
    unsafe {
        instructions::vmxoff()?;
        asm!(
            "lgdt [{gdtr}]",
            "push {cs}", "lea rax, [rip + 2f]", "push rax", "retfq",
            ".code32",
            "2: mov ds, edx", "mov es, edx", "mov ss, edx",
            "mov eax, cr0", "btr eax, 31", "mov cr0, eax",
            "mov ecx, {efer}", "xor eax, eax", "xor edx, edx", "wrmsr",
            "mov cr4, eax",
            "jmp edi",
            ".code64",
            gdtr = in(reg) &raw const gdtr,
            cs = in(reg) u64::from(cs.bits()),
            efer = const ia32::EFER.address().as_u32(),
            in("edx") u32::from(entry.state.ds.selector.bits()),
            in("rsi") entry.parameters.as_u64(),
            in("rdi") entry.state.rip,
            options(noreturn),
        )
    }
}
