//! Boots an unmodified Linux kernel: the first module is its bzImage, and the second its initramfs.
//!
//! The guest gets a virtual CPU on each real one, the machine's devices and interrupts, and all memory
//! but the hypervisor's. That is a demonstration, not isolation: a device that the guest programs for
//! DMA can reach any memory.

mod bring_up;
mod bzimage;
mod exits;
mod loader;
pub mod native;
mod power;

use alloc::string::String;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, bail, ensure};
use bring_up::ApicFilter;
use harness::scenario::Machine;
use rootmode::arch::cpuid::Feature;
use rootmode::msr::Mtrrs;
use rootmode::prelude::*;
use rootmode::vmcs::{BasicExitReason, Eptp, Interruptibility};
use rootmode::vmx::attachment::IoBitmap;
use rootmode::vmx::xsave_buffer_size;
use rootmode_runtime::{Boot, Frames, fail, memory, println, serial};

/// `reboot=t` turns a reboot, and so a panic, into a triple fault, which the hypervisor sees.
const COMMAND_LINE: &str = "console=ttyS0,115200 quiet nokaslr mitigations=off cryptomgr.notests iomem=relaxed panic=-1 reboot=t";

/// The exits of all CPUs, by reason.
static COUNTS: [AtomicU64; 128] = [const { AtomicU64::new(0) }; _];

/// What all the virtual CPUs have in common.
#[derive(Clone)]
struct Shared {
    controls: Controls,
    eptp: Eptp,
    power: power::PowerPort,
    other_cpus: u64,
}

type XsaveBuffer = Option<&'static mut [u8]>;

/// Puts the kernel in its place. Whatever memory the host has not claimed by now goes to the guest.
fn load(boot: &Boot) -> Result<loader::Entry> {
    let mut modules = boot.modules().map(|module| module.bytes);
    let kernel = modules.next().context("there is no kernel: use `cargo xtask run linux`")?;
    let kernel = bzimage::BzImage::parse(kernel).context("the kernel is no usable bzImage")?;
    let appended = boot.arguments().filter_map(|word| word.strip_prefix("append="));
    let command_line = appended.fold(String::from(COMMAND_LINE), |line, word| line + " " + word);
    let entry = loader::load(boot, &kernel, modules.next().unwrap_or(&[]), &command_line)?;
    println!("Linux is loaded at TSC {}", boot.cpu().tsc());
    serial::drain();
    Ok(entry)
}

pub fn run(machine: &mut Machine) -> Result<()> {
    let cpu = machine.root.cpu();
    let controls = machine
        .controls()
        .require(Secondary::UNRESTRICTED_GUEST)
        .prefer(Secondary::ENABLE_VPID)
        .prefer(Controls::INSTRUCTIONS)
        .build()?;
    let claim = || xsave_buffer_size(&cpu).map(|bytes| memory::claim(bytes, 0)).transpose();
    let others = machine.take_other_cpus()?.into_iter().map(|other| Ok((other, claim()?)));
    let (others, buffer) = (others.collect::<Result<alloc::vec::Vec<_>>>()?, claim()?);
    let power = power::PowerPort::find()?;
    let entry = load(&machine.boot)?;

    let ept = guest_memory(&machine.root)?;
    let filter = (!others.is_empty()).then(|| ApicFilter::new(guest_memory(&machine.root)?));
    let shared = Shared { controls, eptp: ept.eptp(), power, other_cpus: others.len() as u64 };
    for (other, buffer) in others {
        let shared = shared.clone();
        // These never end by themselves: Linux halts its other CPUs before it powers off.
        let _ = other.spawn(move |root| {
            if let Err(error) = run_other_cpu(root, &shared, buffer) {
                // SAFETY: the machine ends here, whatever the guest is doing with the port.
                unsafe { serial::init() };
                fail(format_args!("CPU {}: {error:#}", other.id));
            }
        });
    }
    let result = run_first_cpu(&mut machine.root, &shared, buffer, entry, filter.transpose()?);

    // SAFETY: the guest has stopped, so the serial port is the host's again.
    unsafe { serial::init() };
    println!("\nVM exits by reason:");
    let counts = COUNTS.iter().map(|count| count.load(Relaxed));
    for (number, count) in (0..).zip(counts.clone()).filter(|(_, count)| *count != 0) {
        println!("{count:>9}  {}", BasicExitReason::new(number));
    }
    println!("{:>9}  in all", counts.sum::<u64>());
    result
}

/// All of the machine's memory but the hypervisor's.
fn guest_memory(root: &VmxRoot) -> Result<Ept<Frames>> {
    let mtrrs = Mtrrs::read(&root.cpu())?;
    let mut ept = Ept::identity(Frames, root.capabilities().ept_config(), &mtrrs)?;
    for range in memory::in_use() {
        let same = |address: HostPhysAddr| GuestPhysAddr::new(address.as_u64());
        ept.unmap(same(range.start)..same(range.end))?.ignore();
    }
    Ok(ept)
}

fn new_vcpu(root: &mut VmxRoot, shared: &Shared, buffer: XsaveBuffer) -> Result<Vcpu> {
    // SAFETY: EPT closes the host's memory, and the host uses none of the MSRs that the guest can
    // write. The guest is trusted with the devices. The host never changes.
    let mut new = unsafe { Vcpu::new(root, Frames.take()?, &shared.controls)? };
    let mut vcpu = new.load(root)?;
    // SAFETY: the tables map nothing of the host's, and are never freed.
    unsafe { vcpu.set_ept(shared.eptp)? };
    let mut ports = IoBitmap::pass_all([Frames.take()?, Frames.take()?]);
    ports.intercept(shared.power.ports());
    vcpu.attach(ports)?;
    vcpu.attach(exits::msr_bitmap()?)?;
    if let Some(buffer) = buffer {
        vcpu.enable_xsave(buffer)?;
    }
    // The debug store's buffers would be written by linear address, in the host too.
    for feature in [Feature::DS, Feature::DTES64] {
        vcpu.hide(feature)?;
    }
    Ok(new)
}

fn run_first_cpu(
    root: &mut VmxRoot,
    shared: &Shared,
    buffer: XsaveBuffer,
    entry: loader::Entry,
    filter: Option<ApicFilter>,
) -> Result<()> {
    let mut vcpu = new_vcpu(root, shared, buffer)?;
    let mut vcpu = vcpu.load(root)?;
    vcpu.set_state(&entry.state)?;
    vcpu.registers_mut().rsi = entry.parameters.as_u64();
    if let Some(filter) = filter {
        // SAFETY: both EPTs map nothing of the host's, and are never freed.
        unsafe { vcpu.set_ept(filter.0.eptp())? };
        let started = &COUNTS[usize::from(BasicExitReason::SIPI.number())];
        while started.load(Relaxed) < shared.other_cpus {
            let exit = next_exit(&mut vcpu)?;
            if !filter.handle(&mut vcpu, exit)? && powers_off(&mut vcpu, exit, shared)? {
                return Ok(());
            }
        }
        // SAFETY: as above.
        unsafe { vcpu.set_ept(shared.eptp)? };
    }
    loop {
        let exit = next_exit(&mut vcpu)?;
        if powers_off(&mut vcpu, exit, shared)? {
            return Ok(());
        }
    }
}

/// It begins by waiting for a start-up IPI.
fn run_other_cpu(root: &mut VmxRoot, shared: &Shared, buffer: XsaveBuffer) -> Result<()> {
    let signature = root.cpu().cpuid(1, 0).eax;
    let mut vcpu = new_vcpu(root, shared, buffer)?;
    let mut vcpu = vcpu.load(root)?;
    vcpu.init(signature)?;
    loop {
        let exit = next_exit(&mut vcpu)?;
        // After a start-up IPI, Bochs saves this bit at every exit and refuses it at every entry.
        vcpu.update(guest::INTERRUPTIBILITY, |state| state - Interruptibility::BLOCKING_BY_SMI)?;
        ensure!(!powers_off(&mut vcpu, exit, shared)?, "only the first CPU may power off");
    }
}

fn next_exit(vcpu: &mut exits::Vcpu<'_>) -> Result<Exit> {
    let exit = match vcpu.run() {
        Err(Error::Entry(failure)) => bail!("{}", vcpu.explain(failure)),
        other => other?,
    };
    COUNTS.get(usize::from(exit.reason().number())).context(exit)?.fetch_add(1, Relaxed);
    Ok(exit)
}

fn powers_off(vcpu: &mut exits::Vcpu<'_>, exit: Exit, shared: &Shared) -> Result<bool> {
    Ok(matches!(exits::handle(vcpu, exit, &shared.power)?, exits::Next::PoweredOff))
}
