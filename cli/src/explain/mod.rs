//! `rootmode explain`.

mod json;
mod text;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use rootmode::msr::Efer;
use rootmode::prelude::*;
use rootmode::vmcs::{ExitReason, InstructionError};
use rootmode::vmx::check::{Checker, Need, Report, Stage, Violation};
use rootmode::vmx::{EntryFailure, VmFail};

use crate::log::{self, Dump, Format, Reported};
use crate::output::Output;
use crate::{caps, input};

#[derive(clap::Args)]
#[command(after_help = "\
It reads the dumps of KVM, Xen, QEMU and rootmode, however they were pasted: up to 1000 in one log,
with lines of up to 1 MiB.

Exit status: 0 no violation, 1 a violation, 2 no dump found or unreadable input.")]
pub struct Options {
    /// The log [default: standard input]
    file: Option<PathBuf>,
    /// The CPU's capabilities: the output of `rootmode caps --raw`, or a VBox.log
    #[arg(long, value_name = "FILE")]
    caps: Option<PathBuf>,
}

const HOW_TO_DUMP: &str = "KVM prints the VMCS to the kernel log (`dmesg`) if the module has \
    `kvm_intel.dump_invalid_vmcs=1`";

pub fn run(options: &Options, out: &mut Output<'_>) -> Result<ExitCode> {
    let path = options.file.clone().unwrap_or_else(|| "-".into());
    let piped_caps = options.caps.as_ref().is_some_and(|caps| caps == "-");
    ensure!(
        !(piped_caps && path == *"-"),
        "the log and the capabilities cannot both be standard input"
    );
    let caps = options.caps.as_deref().map_or(Ok(Capabilities::unknown()), caps::read_file)?;
    if path == *"-" && std::io::stdin().is_terminal() {
        eprintln!("Paste the log, then press Ctrl-D.");
    }
    let name = input::name(&path);
    let dumps = input::open(&path).and_then(log::find_dumps).context(name.clone())?;
    let violated = print(&dumps, &caps, out)?;
    ensure!(
        !dumps.is_empty(),
        "{name}: no dump of KVM, Xen, QEMU or rootmode found. {HOW_TO_DUMP}, and Xen to `xl dmesg`."
    );
    Ok(ExitCode::from(u8::from(violated)))
}

/// Prints a report for each dump. Returns whether any has a violation.
pub fn print(dumps: &[Dump], caps: &Capabilities, out: &mut Output<'_>) -> Result<bool> {
    let mut violated = false;
    let explanations = dumps.iter().map(|dump| Explanation::new(dump, caps));
    let explanations = explanations.inspect(|one| violated |= !one.violations.is_empty());
    match out.json {
        true => json::print(explanations, out)?,
        false => text::print(explanations, out)?,
    }
    Ok(violated)
}

/// All that there is to say about one dump.
struct Explanation<'a> {
    dump: &'a Dump,
    reported: Option<Reported>,
    report: Report,
    /// Those that explain the reported failure come first.
    violations: Vec<Violation>,
    notes: Vec<String>,
}

impl Reported {
    fn failure(self) -> EntryFailure {
        match self {
            Self::Instruction(error) => EntryFailure::Instruction(VmFail::Valid(error)),
            Self::Exit { reason, qualification } => {
                EntryFailure::of_exit(reason, qualification.unwrap_or(0))
            }
        }
    }

    fn stage(self) -> Option<Stage> {
        Stage::of(self.failure())
    }

    fn is_explained_by(self, violation: &Violation) -> bool {
        match self {
            Self::Exit { qualification: None, .. } => {
                self.stage() == Some(violation.rule().stage())
            }
            _ => violation.explains(self.failure()),
        }
    }

    /// What to do about a failure that no field causes.
    fn cure(self) -> Option<&'static str> {
        use InstructionError as E;
        let Self::Instruction(error) = self else { return None };
        Some(match error {
            E::VMLAUNCH_NOT_CLEAR => "Use VMRESUME, or VMCLEAR the VMCS first.",
            E::VMRESUME_NOT_LAUNCHED => "After a VMCLEAR, the next entry needs VMLAUNCH.",
            E::VMRESUME_AFTER_VMXOFF => {
                "VMCLEAR a VMCS before VMXOFF, and launch it again after VMXON."
            }
            E::ENTRY_BLOCKED_BY_MOV_SS => {
                "Put another instruction between the load of SS and the entry."
            }
            _ => return None,
        })
    }

    fn describe(self) -> String {
        let sentence = |text: Option<&str>| {
            text.unwrap_or("an unknown failure").trim_end_matches('.').to_owned()
        };
        match (self, self.failure(), self.stage()) {
            (_, EntryFailure::MsrLoading { entry: entry @ 1.. }, Some(stage)) => {
                format!("{stage}, at entry {entry}")
            }
            (_, EntryFailure::GuestState(cause), Some(stage)) if cause.number() != 0 => {
                format!(
                    "{stage}, qualification {}: {}",
                    cause.number(),
                    sentence(cause.description())
                )
            }
            (_, _, Some(stage)) => stage.to_string(),
            (Self::Instruction(error), ..) => {
                format!(
                    "VM-instruction error {}: {}",
                    error.number(),
                    sentence(error.description())
                )
            }
            (Self::Exit { reason, .. }, ..) => {
                format!(
                    "exit reason {}: {}",
                    reason.basic().number(),
                    sentence(reason.basic().description())
                )
            }
        }
    }
}

/// The failure that a dump is about. A field that reports one keeps its value until the next failure
/// of its kind, so it may be stale.
fn reported(dump: &Dump, notes: &mut Vec<String>) -> Option<Reported> {
    use InstructionError as E;
    let qualification = dump.vmcs.get(exit::QUALIFICATION);
    let reason = dump.vmcs.get(exit::REASON);
    let failed_exit = reason.filter(|reason| reason.contains(ExitReason::ENTRY_FAILURE));
    let of_entry = [
        E::VMLAUNCH_NOT_CLEAR,
        E::VMRESUME_NOT_LAUNCHED,
        E::VMRESUME_AFTER_VMXOFF,
        E::INVALID_CONTROLS,
        E::INVALID_HOST_STATE,
        E::ENTRY_BLOCKED_BY_MOV_SS,
    ];
    let error = dump.vmcs.get(exit::INSTRUCTION_ERROR).filter(|error| of_entry.contains(error));
    match (dump.announced, error, failed_exit) {
        (Some(Reported::Exit { reason, qualification: None }), _, Some(same)) if same == reason => {
            Some(Reported::Exit { reason, qualification })
        }
        (Some(announced), ..) => {
            if matches!(announced, Reported::Instruction(_)) && reason.is_some() {
                notes.push(
                    "The exit reason in the dump is stale: it is that of an earlier exit.".into(),
                );
            }
            Some(announced)
        }
        (None, Some(_), Some(_)) => {
            notes.push(
                "The dump has both an instruction error and a failed exit, of which one is stale."
                    .into(),
            );
            None
        }
        (None, Some(error), None) => {
            if reason.is_some_and(|reason| !reason.is_empty()) {
                notes.push(
                    "The guest has run at some time. If that was after the instruction error, the \
                     error is stale."
                        .into(),
                );
            }
            Some(Reported::Instruction(error))
        }
        (None, None, Some(reason)) => Some(Reported::Exit { reason, qualification }),
        (None, None, None) => {
            notes.extend(reason.map(|reason| {
                format!(
                    "The exit reason, {} ({}), is no entry failure: the CPU entered the guest, or \
                     VMLAUNCH or VMRESUME itself failed and the reason is stale.",
                    reason.basic().number(),
                    reason.basic()
                )
            }));
            None
        }
    }
}

impl<'a> Explanation<'a> {
    fn new(dump: &'a Dump, caps: &Capabilities) -> Self {
        let mut notes = dump.remarks.clone();
        let reported = reported(dump, &mut notes);
        notes.extend(reported.and_then(Reported::cure).map(String::from));
        let mut checker = Checker::new(caps).with_msr_entries(&dump.msr_entries);
        if let Some(reported) = reported {
            checker = checker.with_failure(reported.failure());
        }
        if dump.vmcs.get(host::RIP).is_some_and(|rip| rip.as_u64() >> 32 != 0) {
            checker = checker.with_ia32e_host(true);
        }
        if dump.format == Format::Qemu {
            if let Some(efer) = dump.vmcs.get(guest::EFER) {
                checker = checker
                    .with_known_controls(EntryControls::IA32E_MODE_GUEST, efer.contains(Efer::LMA));
            }
            if reported.is_none_or(|reported| reported.stage().is_some()) {
                notes.push(format!(
                    "QEMU prints the guest's view of its registers, not the VMCS: no controls, host \
                     state or interruptibility. {HOW_TO_DUMP}: write 1 to \
                     /sys/module/kvm_intel/parameters/dump_invalid_vmcs, and run the guest again."
                ));
            }
        }
        let report = checker.check(&dump.vmcs);
        let mut violations: Vec<_> = report.violations().collect();
        violations.sort_by_key(|violation| {
            !reported.is_some_and(|reported| reported.is_explained_by(violation))
        });
        Self { dump, reported, report, violations, notes }
    }

    /// What a violation depends on.
    fn condition(&self, violation: &Violation) -> Option<String> {
        // Without an unrestricted guest, KVM runs real mode as virtual-8086 mode, with other segments.
        let protected = self.dump.vmcs.get(guest::CR0).is_some_and(|cr0| cr0.contains(Cr0::PE));
        let rewritten = (self.dump.format == Format::Qemu && !protected).then(|| {
            "KVM gives the CPU these values unchanged, as it does for an unrestricted guest"
                .to_owned()
        });
        let clauses: Vec<_> =
            violation.condition().map(|own| own.to_string()).into_iter().chain(rewritten).collect();
        (!clauses.is_empty()).then(|| clauses.join(" and "))
    }

    /// Whether a violation explains the reported failure; `None` if no field can be at fault.
    fn is_explained(&self) -> Option<bool> {
        let reported = self.reported.filter(|reported| reported.stage().is_some())?;
        Some(self.violations.iter().any(|violation| reported.is_explained_by(violation)))
    }

    /// The sentence that stands in for a cause, where no violation is one.
    fn conclusion(&self) -> Option<String> {
        Some(match (self.reported, self.is_explained()) {
            (_, Some(true)) => return None,
            (_, Some(false)) => "The reported failure is not visible in this dump.".into(),
            (Some(_), None) => {
                "No field is at fault: the failure is not visible in this dump.".into()
            }
            (None, _) if self.violations.is_empty() => "No violation found.".into(),
            (None, _) => return None,
        })
    }
}

/// How to get what a rule lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Remedy {
    MoreFields,
    Capabilities,
    LiveCheck,
}

impl Remedy {
    fn of(need: Need, format: Format) -> Self {
        match need {
            Need::Field(field) if format.can_show(field) => Self::MoreFields,
            Need::Capability(_) | Need::PhysWidth | Need::LinearWidth => Self::Capabilities,
            _ => Self::LiveCheck,
        }
    }
}

impl Format {
    fn id(self) -> &'static str {
        match self {
            Self::Kvm => "kvm",
            Self::Xen => "xen",
            Self::Qemu => "qemu",
            Self::Rootmode => "rootmode",
        }
    }

    fn title(self) -> &'static str {
        match self {
            Self::Kvm => "KVM",
            Self::Xen => "Xen",
            Self::Qemu => "QEMU",
            Self::Rootmode => "rootmode",
        }
    }
}
