//! Instructions that report their operands: each format of the instruction information.

use anyhow::{Context, Result};
use harness::check_eq;
use harness::guest::{DATA, Mode, Running};
use harness::scenario::Machine;
use rootmode::arch::Gpr::{self, *};
use rootmode::arch::SegmentRegister::{self, *};
use rootmode::arch::cpuid::Feature;
use rootmode::arch::{AccessRights, Segment, SegmentType, Selector, Xss};
use rootmode::prelude::*;
use rootmode::vmcs::ControlSet;
use rootmode::vmcs::instruction::*;
use rootmode::vmx::{MemoryAccess, Outcome};
use rootmode_runtime::guest_code;

use crate::support::{PLAIN, in_mode, long_mode, next, provoke, tests};

tests![
    vmx_instruction_operands,
    invept_and_invvpid_operands,
    invpcid_operands,
    table_operands,
    rdrand_operands,
    rdseed_operands,
    xsaves_operands,
    string_io_operands,
    effective_addresses_match_lea,
    segment_checks_match_the_cpu,
];

fn memory(
    segment: SegmentRegister,
    base: Gpr,
    index: Option<(Gpr, Scale)>,
    displacement: i64,
) -> MemoryOperand {
    MemoryOperand {
        segment,
        base: Some(base),
        index,
        displacement,
        address_size: AddressSize::BITS64,
    }
}

fn each(
    machine: &mut Machine,
    controls: impl Into<ControlSet>,
    cases: &[(&[u8], Exit, Operands)],
) -> Result<()> {
    let controls = controls.into();
    cases.iter().try_for_each(|(code, exit, operands)| {
        long_mode(machine, controls, code, |guest| {
            provoke(guest, *exit)?;
            check_eq!(guest.vcpu.operands()?, Some(*operands));
            Ok(())
        })
    })
}

fn vmx_instruction_operands(machine: &mut Machine) -> Result<()> {
    let scaled = memory(Ds, Rbx, Some((Rsi, Scale::Eight)), -16);
    let access = |encoding, value| Operands::VmcsAccess { encoding, value };
    each(
        machine,
        PLAIN,
        &[
            (
                guest_code!(64, "vmptrld [rbx + rsi * 8 - 16]"),
                Exit::Vmptrld,
                Operands::Memory(scaled),
            ),
            (
                guest_code!(64, "vmptrst [rsp + 8]"),
                Exit::Vmptrst,
                Operands::Memory(memory(Ss, Rsp, None, 8)),
            ),
            (
                guest_code!(64, "vmclear gs:[r13]"),
                Exit::Vmclear,
                Operands::Memory(memory(Gs, R13, None, 0)),
            ),
            (guest_code!(64, "vmxon [rbx + rsi * 8 - 16]"), Exit::Vmxon, Operands::Memory(scaled)),
            (guest_code!(64, "vmread r9, rdx"), Exit::Vmread, access(Rdx, Operand::Register(R9))),
            (
                guest_code!(64, "vmread [rbx + rsi * 8 - 16], r14"),
                Exit::Vmread,
                access(R14, Operand::Memory(scaled)),
            ),
            (guest_code!(64, "vmwrite rdx, r9"), Exit::Vmwrite, access(Rdx, Operand::Register(R9))),
            (
                guest_code!(64, "vmwrite r14, [rbx + rsi * 8 - 16]"),
                Exit::Vmwrite,
                access(R14, Operand::Memory(scaled)),
            ),
        ],
    )
}

fn invalidation() -> Operands {
    Operands::Invalidation { kind: R11, descriptor: memory(Ds, Rdi, None, 0x40) }
}

fn invept_and_invvpid_operands(machine: &mut Machine) -> Result<()> {
    each(
        machine,
        Secondary::ENABLE_EPT | Secondary::ENABLE_VPID,
        &[
            (guest_code!(64, "invept r11, [rdi + 0x40]"), Exit::Invept, invalidation()),
            (guest_code!(64, "invvpid r11, [rdi + 0x40]"), Exit::Invvpid, invalidation()),
        ],
    )
}

fn invpcid_operands(machine: &mut Machine) -> Result<()> {
    let controls = Primary::INVLPG_EXITING.to_set() | Secondary::ENABLE_INVPCID;
    each(
        machine,
        controls,
        &[(guest_code!(64, "invpcid r11, [rdi + 0x40]"), Exit::Invpcid, invalidation())],
    )
}

fn table_operands(machine: &mut Machine) -> Result<()> {
    use SelectorInstruction::*;
    use TableInstruction::*;
    let operand = memory(Ds, Rcx, Some((R8, Scale::Two)), 0);
    let (register, in_memory) = (Operand::Register(Rsi), Operand::Memory(operand));
    let tables = [
        (guest_code!(64, "sgdt [rcx + r8 * 2]"), Sgdt),
        (guest_code!(64, "sidt [rcx + r8 * 2]"), Sidt),
        (guest_code!(64, "lgdt [rcx + r8 * 2]"), Lgdt),
        (guest_code!(64, "lidt [rcx + r8 * 2]"), Lidt),
    ];
    let selectors = [
        (guest_code!(64, "sldt esi"), Sldt, register),
        (guest_code!(64, "str [rcx + r8 * 2]"), Str, in_memory),
        (guest_code!(64, "lldt [rcx + r8 * 2]"), Lldt, in_memory),
        (guest_code!(64, "ltr si"), Ltr, register),
    ];
    let tables = tables.map(|(code, instruction)| {
        (code, Exit::GdtrIdtrAccess, Operands::Table { instruction, wide: false, operand })
    });
    let selectors = selectors.map(|(code, instruction, operand)| {
        (code, Exit::LdtrTrAccess, Operands::Selector { instruction, operand })
    });
    each(machine, Secondary::DESCRIPTOR_TABLE_EXITING, &[tables, selectors].concat())
}

fn rdrand_operands(machine: &mut Machine) -> Result<()> {
    let register = |register, size| Operands::Random { register, size };
    each(
        machine,
        Secondary::RDRAND_EXITING,
        &[
            (guest_code!(64, "rdrand r12"), Exit::Rdrand, register(R12, OperandSize::BITS64)),
            (guest_code!(64, "rdrand ebp"), Exit::Rdrand, register(Rbp, OperandSize::BITS32)),
        ],
    )
}

fn rdseed_operands(machine: &mut Machine) -> Result<()> {
    let operands = Operands::Random { register: Rdi, size: OperandSize::BITS64 };
    each(
        machine,
        Secondary::RDSEED_EXITING,
        &[(guest_code!(64, "rdseed rdi"), Exit::Rdseed, operands)],
    )
}

fn xsaves_operands(machine: &mut Machine) -> Result<()> {
    machine.require(Feature::XSAVES)?;
    // The exit needs a component that is in the operand, in IA32_XSS and in the bitmap.
    let mut cpu = machine.root.cpu();
    machine.require(Feature::CET_SS)?;
    let component = Xss::CET_U;
    let code = guest_code!(64, "xsaves [rbx + 0x40]", "xrstors [rbx + 0x40]");
    // SAFETY: the host does not use XSAVES.
    unsafe { cpu.write_msr(ia32::XSS, component)? };
    let result = long_mode(machine, Secondary::ENABLE_XSAVES, code, |guest| {
        // SAFETY: both of the guest's instructions exit.
        unsafe { crate::support::share_cr4(guest, Cr4::OSXSAVE)? };
        // SAFETY: the guest names only this component, which exits.
        unsafe { guest.vcpu.write_unchecked(control::XSS_EXITING_BITMAP, component)? };
        guest.vcpu.registers_mut().set_edx_eax(component.bits());
        for exit in [Exit::Xsaves, Exit::Xrstors] {
            provoke(guest, exit)?;
            check_eq!(guest.vcpu.operands()?, Some(Operands::Memory(memory(Ds, Rbx, None, 0x40))));
            guest.vcpu.skip_instruction()?;
        }
        Ok(())
    });
    // SAFETY: as above.
    unsafe { cpu.write_msr(ia32::XSS, Xss::empty())? };
    result
}

fn string_io_operands(machine: &mut Machine) -> Result<()> {
    long_mode(machine, PLAIN, guest_code!(64, "outsb dx, byte ptr fs:[esi]"), |guest| {
        guest.vcpu.write(guest::FS_BASE, LinearAddr::new(DATA))?;
        guest.vcpu.registers_mut().rsi = 5 << 32 | 0x123;
        next(guest)?;
        check_eq!(
            guest.vcpu.operands()?,
            Some(Operands::StringIo { address_size: AddressSize::BITS32, segment: Fs })
        );
        check_eq!(guest.vcpu.read(exit::GUEST_LINEAR_ADDRESS)?, LinearAddr::new(DATA + 0x123));
        Ok(())
    })
}

fn operand_of(guest: &mut Running<'_>) -> Result<MemoryOperand> {
    guest.expect(Exit::Vmptrld)?;
    guest.vcpu.operands()?.and_then(|operands| operands.memory()).context("no memory operand")
}

/// The guest computes each address with LEA, and then uses it in an instruction that exits.
fn effective_addresses_match_lea(machine: &mut Machine) -> Result<()> {
    macro_rules! pairs {
        ($bits:literal, $into:literal: $($address:literal),+) => {
            (guest_code!($bits, $(concat!("lea ", $into, ", ", $address), concat!("vmptrld ", $address)),+), [$($address),+].len())
        };
    }
    let long = pairs!(64, "rax":
        "[rbx]", "[rsp - 8]", "[r13 + r12 * 4 + 0x7fffffff]", "[rsi * 8 - 0x80000000]", "[0x1234]",
        "[ebx + esi * 2 - 3]", "[r9d + 0x7fffffff]", "[rip + 98b]");
    let short = pairs!(32, "eax":
        "[ebx + esi * 8 - 1]", "[esp]", "[0xfffffff0]", "[bx + si - 2]", "[bp + di + 0x7fff]", "[si]");
    for (mode, (code, count)) in [(Mode::Long, long), (Mode::Paged32, short)] {
        in_mode(machine, mode, PLAIN, code, |guest| {
            for register in Gpr::LEGACY {
                let value = 0xf1e2_d3c4_b5a6_9788_u64.rotate_left(u32::from(register.number()) * 5);
                guest
                    .vcpu
                    .set_gpr(register, if mode == Mode::Long { value } else { value >> 32 })?;
            }
            for _ in 0..count {
                let operand = operand_of(guest)?;
                let address = operand.effective_address(|gpr| guest.vcpu.gpr(gpr).unwrap_or(0));
                check_eq!((operand, address), (operand, guest.vcpu.registers().rax));
                guest.vcpu.skip_instruction()?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// For each segment and offset, the library must predict what the guest's own access does.
fn segment_checks_match_the_cpu(machine: &mut Machine) -> Result<()> {
    use SegmentType as Type;
    let segment = |kind, flags: AccessRights| Segment {
        selector: Selector::new(0x18),
        base: LinearAddr::new(DATA),
        limit: 0x1003,
        access_rights: (AccessRights::P | flags).with_segment_type(kind),
    };
    let segments = [
        segment(Type::DATA_RW_ACCESSED, AccessRights::DB),
        segment(Type::DATA_R_ACCESSED, AccessRights::DB),
        segment(Type::CODE_RX_ACCESSED, AccessRights::DB),
        segment(Type::DATA_RW_DOWN_ACCESSED, AccessRights::DB),
        segment(Type::DATA_RW_DOWN_ACCESSED, AccessRights::empty()),
        Segment::UNUSABLE,
    ];
    let read =
        (guest_code!(32, "vmptrld fs:[ebx]", "mov eax, fs:[ebx]", "hlt"), MemoryAccess::Read(4));
    let write =
        (guest_code!(32, "vmptrld fs:[ebx]", "mov fs:[ebx], eax", "hlt"), MemoryAccess::Write(4));
    for (code, access) in [read, write] {
        in_mode(machine, Mode::Paged32, PLAIN, code, |guest| {
            let start = guest.vcpu.state()?;
            for (fs, offset) in segments
                .into_iter()
                .flat_map(|fs| [0, 0x1000, 0x1001, 0x1004, 0xfffc, 0xfffd].map(|o| (fs, o)))
            {
                guest.vcpu.set_state(&start)?;
                guest.vcpu.write_segment(Fs, fs)?;
                guest.vcpu.registers_mut().rbx = offset;
                let operand = operand_of(guest)?;
                let predicted = guest.vcpu.linear_address(&operand, access)?;
                guest.vcpu.skip_instruction()?;
                let happened = match next(guest)? {
                    Exit::Hlt => Outcome::Done(LinearAddr::new(DATA + offset)),
                    other => Outcome::Fault(
                        Event::exception(guest.taken(other)?.vector, 0).context("no fault")?,
                    ),
                };
                check_eq!((fs, offset, predicted), (fs, offset, happened));
            }
            Ok(())
        })?;
    }
    Ok(())
}
