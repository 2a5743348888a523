//! The README shows what the command really prints.

const README: &str = include_str!("../../../README.md");
/// The command's own tests keep this equal to its output.
const SNAPSHOT: &str = include_str!(
    "../../../cli/tests/command/snapshots/command__explain__the_text_leads_with_the_cause_and_summarises_the_rest.snap"
);

#[test]
fn the_explanation_is_that_of_the_sample_log() {
    let (_, rest) = README.split_once("$ rootmode explain cli/tests/logs/kvm.txt\n").unwrap();
    let (shown, _) = rest.split_once("```").unwrap();
    assert!(shown.contains("Cause:") && SNAPSHOT.contains(shown), "{shown}");
}
