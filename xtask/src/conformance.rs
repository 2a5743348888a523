//! `cargo xtask conformance`: the VM-entry checker against VMLAUNCH in Bochs, or on nested KVM.

use std::collections::BTreeMap;
use std::fmt;
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rootmode_boot::{Backend, Bochs, DEFAULT_MODEL, Image, Nested, VMX_MODELS};

use crate::cargo;
use crate::test::{Bench, Job, Tally};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Kind {
    /// Bochs's checks
    Bochs,
    /// KVM's checks, in a Linux that runs in Bochs
    Nested,
}

#[derive(clap::Args)]
pub struct Options {
    /// Chooses the cases: the same seed gives the same ones
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// How many cases to run, shared out over the models
    #[arg(long, value_name = "N", default_value_t = 22_000, value_parser = clap::value_parser!(u64).range(1..))]
    cases: u64,
    /// One of Bochs's CPU models [default: all eleven that have VMX, or two for `nested`]
    #[arg(long, value_name = "MODEL")]
    cpu: Option<String>,
    /// Whose VMLAUNCH to compare with
    #[arg(long, default_value = "bochs")]
    backend: Kind,
}

/// The cases for each model in `cargo xtask test`.
const QUICK: u64 = 1500;

/// What the kernel counted, summed over runs.
#[derive(Default)]
struct Totals {
    counts: BTreeMap<String, u64>,
    /// For each rule: the cases that broke it, and those that the CPU refused for it alone.
    rules: BTreeMap<String, (u64, u64)>,
    faults: BTreeMap<String, u64>,
    /// The disagreements that the kernel printed.
    details: String,
}

impl Totals {
    fn add(&mut self, serial: &str) -> Result<()> {
        for line in serial.lines() {
            let number = |text: &str| text.parse::<u64>().with_context(|| format!("in `{line}`"));
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["count", name, count] => {
                    *self.counts.entry(name.into()).or_default() += number(count)?
                }
                ["fault", name, count] => {
                    *self.faults.entry(name.into()).or_default() += number(count)?
                }
                ["rule", id, fired, confirmed] => {
                    let rule = self.rules.entry(id.into()).or_default();
                    *rule = (rule.0 + number(fired)?, rule.1 + number(confirmed)?);
                }
                _ => self.details += &format!("{line}\n"),
            }
        }
        Ok(())
    }

    fn count(&self, name: &str) -> u64 {
        self.counts.get(name).copied().unwrap_or(0)
    }

    fn print_coverage(&self) {
        println!("\nOutcomes:");
        for (name, text) in [
            ("entered", "entered"),
            ("passed-unentered", "passed every check, and were stopped before the guest ran"),
            ("refused-controls-or-host", "failed on the controls or the host state"),
            ("refused-guest", "failed on the guest state"),
            ("refused-msr", "failed on the MSR-load list"),
            ("undecided", "of the failures were for a rule that the checker had left undecided"),
        ] {
            println!("{:>10}  {text}", self.count(name));
        }
        println!("\nCases excused by a known fault (tests/conformance/src/faults.rs and kvm.rs):");
        self.faults.iter().for_each(|(name, count)| println!("{count:>10}  {name}"));

        let list = |title: &str, pick: fn(u64, u64) -> bool| {
            let picked = self.rules.iter().filter(|(_, counts)| pick(counts.0, counts.1));
            let ids: Vec<_> = picked.map(|(id, _)| id).collect();
            println!("\n{} of {} rules {title}", ids.len(), self.rules.len());
            ids.iter().for_each(|id| println!("    {id}"));
        };
        list("never fired:", |fired, _| fired == 0);
        list("fired, but were never the one cause of a failure:", |fired, alone| {
            fired > 0 && alone == 0
        });
        println!();
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [cases, disagreements, faults] =
            ["cases", "disagreements", "faults"].map(|name| self.count(name));
        write!(f, "{cases} cases, {disagreements} disagreements, {faults} known emulator faults")
    }
}

/// Runs the kernel on one model, and returns its output and what it counted.
fn run(kind: Kind, model: &str, image: &Image, seed: u64, cases: u64) -> Result<(String, Totals)> {
    // Each model gets cases of its own, whichever other models run.
    let seed = model.bytes().fold(seed, |seed, byte| seed.wrapping_mul(31) ^ u64::from(byte));
    let (backend, host) = match kind {
        Kind::Bochs => {
            let mut bochs = Bochs::find()?.with_model(model);
            bochs.log_errors = false;
            bochs.time_limit = Duration::from_secs(60 + cases / 50);
            (Backend::Bochs(bochs), "bochs=1")
        }
        Kind::Nested => {
            let mut nested = Nested::find(&cargo::downloads())?;
            nested.model = model.into();
            nested.time_limit += Duration::from_secs(cases / 2);
            (Backend::Nested(nested), "bochs=1 kvm=1")
        }
    };
    let image = image.clone().with_command_line(format!("seed={seed} cases={cases} {host}"));
    let run = backend.run(&image, &mut std::io::sink())?;
    let run = run.require_success().with_context(|| format!("on {model}"))?;
    let mut totals = Totals::default();
    totals.add(&run.serial)?;
    ensure!(totals.count("cases") == cases, "{}...is not a count of {cases} cases", run.serial);
    Ok((run.serial, totals))
}

/// The share that `cargo xtask test` runs.
pub fn jobs(bench: &Bench) -> impl Iterator<Item = Job<'_>> {
    VMX_MODELS.iter().map(move |model| {
        Job::new(format!("conformance on {model}"), move || {
            let (_, totals) = run(Kind::Bochs, model, &bench.conformance, 1, QUICK)?;
            ensure!(totals.count("disagreements") == 0, "{}{totals}", totals.details);
            ensure!(totals.count("entered") > 0, "no guest was entered");
            Ok(Tally::ONE_PASSED)
        })
    })
}

pub fn main(options: &Options) -> Result<ExitCode> {
    let image = cargo::image("conformance")?;
    let models = match (options.cpu.as_deref(), options.backend) {
        (Some(model), _) => vec![model],
        (None, Kind::Bochs) => VMX_MODELS.to_vec(),
        (None, Kind::Nested) => vec![DEFAULT_MODEL, "broadwell_ult"],
    };
    let count = models.len() as u64;
    let shares = (0..)
        .zip(models)
        .map(|(at, model)| (model, options.cases / count + u64::from(at < options.cases % count)));
    let shares = Mutex::new(shares.filter(|(_, cases)| *cases > 0));
    let totals = Mutex::new(Totals::default());

    let work = || -> Result<()> {
        let next = || shares.lock().expect("no worker panics").next();
        while let Some((model, cases)) = next() {
            let (serial, own) = run(options.backend, model, &image, options.seed, cases)?;
            println!("{}{model}: {own}", own.details);
            totals.lock().expect("no worker panics").add(&serial)?;
        }
        Ok(())
    };
    std::thread::scope(|scope| {
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        let workers: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("no worker panics"))
    })?;

    let totals = totals.into_inner()?;
    totals.print_coverage();
    println!("{totals}");
    Ok(if totals.count("disagreements") == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
