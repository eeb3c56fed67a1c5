//! Collects errors and warnings, so that a file's mistakes are all reported at once.

use std::cell::RefCell;

use crate::environment::diagnostic::{Deferred, Diagnostic, Severity};

/// The errors and warnings that have been found so far.
#[derive(Default)]
pub struct Problems(RefCell<Vec<Diagnostic>>);

impl Problems {
    pub fn add(&self, diagnostic: Diagnostic) {
        self.0.borrow_mut().push(diagnostic);
    }

    pub fn extend(&self, diagnostics: impl IntoIterator<Item = Diagnostic>) {
        self.0.borrow_mut().extend(diagnostics);
    }

    /// Records the error, if there is one, so that the caller can go on without the value.
    pub fn ok_or_record<T>(&self, result: Result<T, Diagnostic>) -> Option<T> {
        match result {
            Ok(value) => Some(value),
            Err(diagnostic) => {
                self.add(diagnostic);
                None
            }
        }
    }

    /// Runs `read`, and takes out any [`Severity::Deferred`] errors that it adds, such as an
    /// unset variable. The first becomes the result, so that it fails only a run that uses the
    /// value.
    pub fn defer<T>(&self, read: impl FnOnce() -> T) -> Deferred<T> {
        let before = self.0.borrow().len();
        let value = read();
        let mut all = self.0.borrow_mut();
        let unset: Vec<_> =
            all.extract_if(before.., |one| one.severity == Severity::Deferred).collect();
        match unset.into_iter().next() {
            Some(first) => Err(first),
            None => Ok(value),
        }
    }

    pub fn into_all(self) -> Vec<Diagnostic> {
        self.0.into_inner()
    }

    /// The errors, and the warnings.
    pub fn split(self) -> (Vec<Diagnostic>, Vec<Diagnostic>) {
        self.0.into_inner().into_iter().partition(|one| !one.is_warning())
    }
}
