fn main() -> std::process::ExitCode {
    fa::cli::main()
}
